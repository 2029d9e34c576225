//! One connection, safe to use and to drop inside an async runtime.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use postgres::error::Severity;
use postgres::types::Type;
use postgres::{Client, Statement};

use super::Link;
use super::runtime::off_runtime;
use crate::connections::Pooled;
use crate::error::{Error, Result};
use crate::store::backend::{Access, CatchUp};
use crate::store::sql::Sql;

pub(super) const HEALTH_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// Each is a commit, which competes with those of the writers. Under load, this lets changes gather.
const BETWEEN_CATCH_UPS: Duration = Duration::from_millis(25);

/// So that the server lets go of a session's locks soon after its machine has vanished, and not
/// because it is quiet.
const SET_UP: &str = "SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES \
    ('tcp_keepalives_idle', '15'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '3'), \
    ('idle_session_timeout', '0')) AS wanted (name, value) USING (name)";

/// A pooler has opened the session itself, and can give it our name only with a SET.
const STANDING: &str = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on', \
    source != 'client' OR setting != $1 FROM pg_settings WHERE name = 'application_name'";

/// What a connection has found at the other end.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub is_standby: bool,
    pub is_read_only: bool,
    /// Each transaction may get another session, so nothing can be left in one.
    pub is_behind_pooler: bool,
}

pub(super) struct Connection {
    pub standing: Standing,
    /// `None` only while it is dropped.
    client: Option<Client>,
    statements: HashMap<String, Statement>,
    open_transaction: Option<Access>,
    opened_at: Instant,
    used_at: Instant,
    caught_up_at: Option<Instant>,
}

impl Connection {
    pub fn new(mut client: Client, application_name: &str) -> Result<Self, postgres::Error> {
        let row = client.query_typed_one(STANDING, &[(&application_name, Type::TEXT)])?;
        let standing = Standing {
            is_standby: row.try_get(0)?,
            is_read_only: row.try_get(1)?,
            is_behind_pooler: row.try_get(2)?,
        };
        if !standing.is_behind_pooler {
            client.batch_execute(SET_UP)?;
        }
        Ok(Self {
            standing,
            client: Some(client),
            statements: HashMap::new(),
            open_transaction: None,
            opened_at: Instant::now(),
            used_at: Instant::now(),
            caught_up_at: None,
        })
    }

    pub fn link(&mut self) -> Link<'_, Client> {
        let client = self.client.as_mut().expect("only a drop takes the client");
        Link {
            client,
            statements: (!self.standing.is_behind_pooler).then_some(&mut self.statements),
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

    /// Ends the transaction that an error may have left open, and tells whether the connection still works.
    pub fn recover(&mut self) -> bool {
        self.open_transaction = None;
        self.call(|client| client.batch_execute("ROLLBACK")).is_ok()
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
    pub fn catch_up(&mut self, how: CatchUp) -> Result<()> {
        let is_due =
            "SELECT 1 WHERE NOT pg_is_in_recovery() AND rowwatch_oldest_staged() IS NOT NULL";
        if self.link().execute(is_due, &[])? == 0 {
            return Ok(());
        }
        let since_last = self.caught_up_at.map_or(Duration::MAX, |at| at.elapsed());
        std::thread::sleep(BETWEEN_CATCH_UPS.saturating_sub(since_last));
        self.caught_up_at = Some(Instant::now());
        self.call(|client| super::numbering::catch_up(client, how))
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
