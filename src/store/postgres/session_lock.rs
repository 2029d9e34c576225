//! Names that one process holds at a time, as advisory locks on connections of their own.

use std::sync::Arc;

use postgres::Client;
use postgres::types::Type;

use super::connection::{Connection, HEALTH_CHECK_TIMEOUT};
use super::server::Server;
use crate::error::Result;
use crate::store::Exclusive;

pub(super) struct SessionLock {
    server: Arc<Server>,
    name: String,
    connection: Option<Connection>,
    is_held: bool,
}

impl SessionLock {
    pub fn new(server: Arc<Server>, name: &str) -> Self {
        Self {
            server,
            name: format!("cursor:{name}"),
            connection: None,
            is_held: false,
        }
    }
}

impl Exclusive for SessionLock {
    fn hold(&mut self) -> Result<bool> {
        // After an error the connection is dropped, and the lock with it.
        let was_held = std::mem::take(&mut self.is_held);
        let mut connection = self
            .connection
            .take()
            .map_or_else(|| self.server.connect(), Ok)?;
        let is_behind_pooler = connection.standing.is_behind_pooler;
        self.is_held = connection.call(|client| match (was_held, is_behind_pooler) {
            (true, _) => client.is_valid(HEALTH_CHECK_TIMEOUT).map(|()| true),
            (false, false) => try_lock(client, "pg_try_advisory_lock", &self.name),
            // Only an open transaction keeps its session there. Without a snapshot it holds nothing up.
            (false, true) => {
                client.batch_execute("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = 0")?;
                let is_held = try_lock(client, "pg_try_advisory_xact_lock", &self.name)?;
                client.batch_execute(if is_held { "SELECT" } else { "ROLLBACK" }).map(|()| is_held)
            }
        })?;
        self.connection = Some(connection);
        Ok(self.is_held)
    }
}

fn try_lock(client: &mut Client, function: &str, name: &str) -> Result<bool, postgres::Error> {
    let sql = format!("SELECT {function}(rowwatch_key($1))");
    client
        .query_typed_one(&sql, &[(&name, Type::TEXT)])?
        .try_get(0)
}

impl Drop for SessionLock {
    /// Closing would let it go too, but only a moment after this has returned.
    fn drop(&mut self) {
        if let Some(connection) = self.connection.as_mut().filter(|_| self.is_held) {
            let sql = if connection.standing.is_behind_pooler {
                "ROLLBACK"
            } else {
                "SELECT pg_advisory_unlock_all()"
            };
            let _ = connection.call(|client| client.batch_execute(sql));
        }
    }
}
