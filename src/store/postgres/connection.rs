//! One connection, safe to use and to drop inside an async runtime.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use postgres::error::Severity;
use postgres::{Client, Statement};

use super::Link;
use super::runtime::off_runtime;
use crate::database::Pooled;
use crate::error::{Error, Result};
use crate::store::backend::Access;
use crate::store::sql::Sql;

pub(super) const HEALTH_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Connection {
    /// `None` only while it is dropped.
    client: Option<Client>,
    statements: HashMap<String, Statement>,
    open_transaction: Option<Access>,
    opened_at: Instant,
    used_at: Instant,
}

impl Connection {
    pub fn new(client: Client) -> Self {
        Self {
            client: Some(client),
            statements: HashMap::new(),
            open_transaction: None,
            opened_at: Instant::now(),
            used_at: Instant::now(),
        }
    }

    pub fn link(&mut self) -> Link<'_, Client> {
        let client = self.client.as_mut().expect("only a drop takes the client");
        Link {
            client,
            statements: Some(&mut self.statements),
        }
    }

    pub fn call<T: Send>(
        &mut self,
        work: impl FnOnce(&mut Client) -> Result<T, postgres::Error> + Send,
    ) -> Result<T> {
        let client = self.link().client;
        Ok(off_runtime(|| work(client))?)
    }

    pub fn is_fit(&mut self, max_lifetime: Duration, health_check_after: Duration) -> bool {
        self.opened_at.elapsed() < max_lifetime
            && (self.used_at.elapsed() < health_check_after
                || self.call(|it| it.is_valid(HEALTH_CHECK_TIMEOUT)).is_ok())
    }

    /// The levels are named, since the server's default may be another.
    pub fn begin(&mut self, access: Access) -> Result<()> {
        self.open_transaction = Some(access);
        let sql = match access {
            Access::Write => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Access::Read | Access::Aside => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        };
        self.call(|client| client.batch_execute(sql))
    }

    /// A standby cannot number anything, and has to wait for a reader of the primary.
    pub fn catch_up(&mut self) -> Result<()> {
        let is_due =
            "SELECT 1 WHERE NOT pg_is_in_recovery() AND rowwatch_oldest_staged() IS NOT NULL";
        if self.link().execute(is_due, &[])? == 0 {
            return Ok(());
        }
        let sql =
            "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SELECT rowwatch_catch_up(); COMMIT";
        self.call(|client| client.batch_execute(sql))
    }

    pub fn commit(&mut self) -> Result<()> {
        // COMMIT alone reports success as it rolls back a transaction in which a statement failed.
        let outcome = self.call(|client| client.batch_execute("SELECT 1; COMMIT"));
        self.open_transaction.take_if(|_| outcome.is_ok());
        outcome.map_err(|error| match &error {
            Error::Postgres(it)
                if it
                    .as_db_error()
                    .is_some_and(|it| it.parsed_severity() == Some(Severity::Error)) =>
            {
                error
            }
            _ => {
                log::warn!("a commit got no answer: {error}");
                Error::OutcomeUnknown
            }
        })
    }
}

impl Pooled for Connection {
    fn reset(&mut self) -> bool {
        self.used_at = Instant::now();
        let roll_back = |access, client: &mut Client| {
            client.batch_execute("ROLLBACK")?;
            // After a failover, a new connection may reach a server that can write.
            let is_writable = "SELECT current_setting('transaction_read_only') = 'off'";
            Ok(access != Access::Write || client.query_typed_one(is_writable, &[])?.try_get(0)?)
        };
        self.open_transaction.take().is_none_or(|access| {
            self.call(|client| roll_back(access, client))
                .unwrap_or(false)
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let client = self.client.take();
        off_runtime(|| drop(client));
    }
}
