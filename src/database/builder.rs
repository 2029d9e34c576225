//! Chooses a database's settings, and opens it.

use std::fmt;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::hooks::{AuthContext, Authorization};

use super::{Database, Parts};
use crate::connections::{Connections, Durability, Settings, Step};
use crate::dispatch::ParentOwned;
use crate::error::{Error, Result};
use crate::follow::Monitor;
use crate::hooks::Trace;
use crate::live::LivePool;
use crate::watcher::Watcher;

/// SQLite takes the busy timeout as an `int` of milliseconds.
const MAX_BUSY_TIMEOUT: Duration = Duration::from_millis(i32::MAX as u64);
const MAX_THREADS: usize = 1024;

/// Chooses the settings of a [`Database`].
///
/// ```
/// use rowwatch::{Database, Durability};
///
/// let db = Database::builder()
///     .max_readers(4)
///     .durability(Durability::Normal)
///     .on_connect(|conn| conn.pragma_update(None, "foreign_keys", true))
///     .open_in_memory()?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct DatabaseBuilder {
    settings: Settings,
    watcher: Option<Watcher>,
}

impl DatabaseBuilder {
    /// The read-only connections, which are opened as they are needed: at least 1. By default there
    /// are up to 8, and one more for each spare thread of the live queries.
    pub fn max_readers(mut self, readers: usize) -> Self {
        self.settings.max_readers = Some(readers);
        self
    }

    /// The threads that run live queries, which start with the first query: from 1 to 1,024. By
    /// default there are 4, and up to 28 spare ones start while slow queries hold all the others.
    pub fn live_threads(mut self, threads: usize) -> Self {
        self.settings.live_threads = Some(threads);
        self
    }

    /// How long to wait for a lock that another process or connection holds, before
    /// `SQLITE_BUSY`: 5 s by default, and at most 24 days.
    pub fn busy_timeout(mut self, timeout: Duration) -> Self {
        self.settings.busy_timeout = timeout.min(MAX_BUSY_TIMEOUT);
        self
    }

    /// How long to wait for the writer or a reader while other threads have them, before
    /// [`Error::Timeout`]. By default there is no limit.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.settings.acquire_timeout = Some(timeout);
        self
    }

    /// The longest pause between two looks for outside commits: 100 ms by default, and from 1 ms
    /// to 1 hour. Where file events work, the pause is ten times this.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.settings.poll_interval = interval;
        self
    }

    /// What a commit survives: [`Durability::Full`] by default.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.settings.durability = Some(durability);
        self
    }

    /// Opens a file that must exist, changes none of its data and leaves its journal mode alone. If
    /// it is the last to close the file, it runs the closing checkpoint that other programs left to it.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// Reports to this watcher instead of a new one. Its listeners cannot tell apart the `main`
    /// tables of two databases.
    pub fn watcher(mut self, watcher: &Watcher) -> Self {
        self.watcher = Some(watcher.clone());
        self
    }

    /// Adds a step that runs first on each connection, the writer's before the readers': for
    /// functions, collations, pragmas and attachments. It must leave alone the
    /// [hooks that watching takes](crate::Hook): see [`authorizer`](Self::authorizer) and
    /// [`trace`](Self::trace).
    ///
    /// Readers are opened as they are needed and cannot write. An error from SQLite names the
    /// place where the step was added.
    #[track_caller]
    pub fn on_connect(
        mut self,
        set_up: impl Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.settings.set_up.push(Step {
            run: Arc::new(set_up),
            is_for_readers: true,
            added_at: Location::caller(),
        });
        self
    }

    /// Adds a step that runs on the writer alone, in its turn among those of
    /// [`on_connect`](Self::on_connect). It is for whatever may write, and a
    /// [read-only](Self::read_only) database skips it.
    ///
    /// ```
    /// let db = rowwatch::Database::builder()
    ///     .on_connect_writer(|conn| conn.execute_batch("PRAGMA optimize = 0x10002"))
    ///     .open_in_memory()?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    #[track_caller]
    pub fn on_connect_writer(
        mut self,
        set_up: impl Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.settings.set_up.push(Step {
            run: Arc::new(set_up),
            is_for_readers: false,
            added_at: Location::caller(),
        });
        self
    }

    /// Decides what the statements in your closures may do, on the writer and on every reader. The
    /// statements of the journal and of jobs are among them. A panic counts as a denial.
    ///
    /// ```
    /// use rowwatch::rusqlite::hooks::{AuthAction, Authorization};
    ///
    /// let db = rowwatch::Database::builder()
    ///     .authorizer(|request| match request.action {
    ///         AuthAction::Read { column_name: "password", .. } => Authorization::Deny,
    ///         _ => Authorization::Allow,
    ///     })
    ///     .open_in_memory()?;
    /// db.write(|tx| tx.execute_batch("CREATE TABLE users (name, password)"))?;
    /// assert!(db.read(|tx| tx.execute_batch("SELECT password FROM users")).is_err());
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn authorizer(
        mut self,
        authorizer: impl Fn(AuthContext<'_>) -> Authorization + Send + Sync + 'static,
    ) -> Self {
        self.settings.authorizer = Some(Arc::new(authorizer));
        self
    }

    /// Hears the statements in your closures start and finish, on the writer and on every reader.
    /// A panic is logged.
    pub fn trace(mut self, tracer: impl Fn(Trace<'_>) + Send + Sync + 'static) -> Self {
        self.settings.tracer = Some(Arc::new(tracer));
        self
    }

    /// Opens a file, creating it if need be, and puts it and its attachments in WAL mode.
    ///
    /// The path may be one of SQLite's `file:` URIs. Every connection gets its parameters, except
    /// that the readers of a file are always read-only and have caches of their own.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a setting out of range, and [`Error::Sqlite`] if the file
    /// cannot be opened or is not a database.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Database> {
        self.check()?;
        let watcher = self.watcher.map_or_else(Watcher::new, Ok)?;
        let connections = Arc::new(Connections::open(path.as_ref(), self.settings, &watcher)?);
        let poll_interval = connections.settings().poll_interval;
        let parts = Parts {
            live: LivePool::new(&connections, &watcher),
            _monitor: Monitor::start(connections.follower(), &watcher.dispatcher, poll_interval)?,
            connections,
            watcher,
        };
        let parts = Arc::new(ParentOwned::new(parts));
        Ok(Database { parts })
    }

    /// Opens a new database in memory. It has no WAL, so reads and writes take turns.
    pub fn open_in_memory(self) -> Result<Database> {
        self.open(":memory:")
    }

    fn check(&self) -> Result<()> {
        if self.settings.max_readers == Some(0) {
            return Err(Error::invalid("max_readers", "must be at least 1"));
        }
        if (self.settings.live_threads).is_some_and(|it| !(1..=MAX_THREADS).contains(&it)) {
            return Err(Error::invalid("live_threads", "must be from 1 to 1024"));
        }
        let intervals = Duration::from_millis(1)..=Duration::from_secs(3600);
        if !intervals.contains(&self.settings.poll_interval) {
            return Err(Error::invalid("poll_interval", "must be from 1 ms to 1 h"));
        }
        Ok(())
    }
}

impl fmt::Debug for DatabaseBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DatabaseBuilder")
            .field("max_readers", &self.settings.max_readers)
            .field("live_threads", &self.settings.live_threads)
            .field("busy_timeout", &self.settings.busy_timeout)
            .field("acquire_timeout", &self.settings.acquire_timeout)
            .field("poll_interval", &self.settings.poll_interval)
            .field("durability", &self.settings.durability.unwrap_or_default())
            .field("read_only", &self.settings.read_only)
            .finish_non_exhaustive()
    }
}
