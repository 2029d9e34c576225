//! The settings of a pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::server::Server;
use super::{Postgres, Shared};
use crate::dispatch::Blocker;
use crate::error::{Error, Result};
use crate::store::time;
use crate::watcher::Watcher;

/// Chooses the settings of a [`Postgres`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PostgresBuilder {
    pub(super) max_connections: usize,
    creates_database: bool,
    pub(super) is_read_only: bool,
    pub(super) acquire_timeout: Duration,
    pub(super) max_lifetime: Duration,
    pub(super) health_check_after: Duration,
    pub(super) poll_interval: Duration,
}

impl Default for PostgresBuilder {
    fn default() -> Self {
        Self {
            max_connections: 10,
            creates_database: false,
            is_read_only: false,
            acquire_timeout: Duration::from_secs(30),
            max_lifetime: Duration::from_secs(30 * 60),
            health_check_after: Duration::from_secs(30),
            poll_interval: Duration::from_secs(5),
        }
    }
}

impl PostgresBuilder {
    /// The size of the pool: 10 by default, and at least 1. Beside it, one connection listens,
    /// one holds the names of all durable readers, and each worker has one for its leases.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections;
        self
    }

    /// How long a call waits for a free connection, or for the server to come back: 30 s by
    /// default.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.acquire_timeout = timeout;
        self
    }

    /// The age at which a connection is replaced instead of used: 30 minutes by default.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.max_lifetime = lifetime;
        self
    }

    /// A connection that has been idle for this long must answer within 5 s before it is used:
    /// 30 s by default. One that the server has closed is replaced in any case.
    pub fn health_check_after(mut self, idle: Duration) -> Self {
        self.health_check_after = idle;
        self
    }

    /// How often readers and workers look even without a notification: every 5 s by default, and
    /// at most every 100 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.poll_interval = interval;
        self
    }

    /// Refuses every call that would change the store with [`Error::ReadOnly`], and so leaves it in
    /// the format that it has.
    ///
    /// A read of the journal still gives their numbers to the changes that others have committed to
    /// tracked tables, because it would otherwise miss them. Only on a standby is nothing written.
    pub fn read_only(mut self, is_read_only: bool) -> Self {
        self.is_read_only = is_read_only;
        self
    }

    /// Creates the database if it is missing and its name is a plain identifier.
    pub fn create_database(mut self, creates: bool) -> Self {
        self.creates_database = creates;
        self
    }

    /// Makes a first connection, waiting up to the [acquire timeout](Self::acquire_timeout) for a
    /// server that is down. It takes what `psql` takes: a URL, or pairs such as `host=db user=app`.
    /// What they leave out comes from the `PG` environment variables and from libpq's files.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a bad URL, or a setting that cannot be honoured, and [`Error::Postgres`]. Neither holds
    /// the password.
    pub fn connect(self, url: &str) -> Result<Postgres> {
        if self.max_connections == 0 {
            return Err(Error::invalid("max_connections", "must be at least 1"));
        }
        let server = Arc::new(Server::at(url)?);
        let first =
            server.bootstrap(self.creates_database, time::deadline(self.acquire_timeout))?;
        let shared = Shared::new(server, self, Watcher::new()?);
        // The pool is new, so this does not wait.
        let blocker = Blocker::Read(std::ptr::from_ref(&shared).addr());
        shared.pool.lease(Instant::now(), blocker)?.held = Some(first);
        Ok(Postgres(Arc::new(shared)))
    }
}
