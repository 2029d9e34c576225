//! Names that one process holds at a time, as advisory locks on connections of their own.

use std::sync::Arc;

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
        self.is_held = connection.call(|client| match was_held {
            true => client.is_valid(HEALTH_CHECK_TIMEOUT).map(|()| true),
            false => client
                .query_typed_one(
                    "SELECT pg_try_advisory_lock(rowwatch_key($1))",
                    &[(&self.name, Type::TEXT)],
                )?
                .try_get(0),
        })?;
        self.connection = Some(connection);
        Ok(self.is_held)
    }
}

impl Drop for SessionLock {
    /// Closing would let it go too, but only a moment after this has returned.
    fn drop(&mut self) {
        if let Some(connection) = self.connection.as_mut().filter(|_| self.is_held) {
            let _ =
                connection.call(|client| client.batch_execute("SELECT pg_advisory_unlock_all()"));
        }
    }
}
