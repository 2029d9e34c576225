//! A database's settings.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;

use super::connections::Connections;
use super::monitor::Monitor;
use super::{Database, Parts};
use crate::error::{Error, Result};
use crate::live::LivePool;
use crate::watcher::Watcher;

/// SQLite takes the busy timeout as an `int` of milliseconds.
const MAX_BUSY_TIMEOUT: Duration = Duration::from_millis(i32::MAX as u64);
const MAX_THREADS: usize = 1024;

type SetUp = dyn Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync;

/// What a commit survives: SQLite's `synchronous` setting, in WAL mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut. Each commit waits for the disk.
    #[default]
    Full,
    /// A crash of the program. A power cut can undo the last commits, but damages nothing.
    Normal,
    /// A crash of the program. A power cut can corrupt the file.
    Off,
}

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
#[derive(Clone)]
#[must_use]
pub struct DatabaseBuilder {
    pub(super) max_readers: usize,
    pub(super) busy_timeout: Duration,
    pub(super) acquire_timeout: Option<Duration>,
    pub(super) durability: Option<Durability>,
    pub(super) read_only: bool,
    pub(super) set_up: Vec<Arc<SetUp>>,
    live_threads: usize,
    poll_interval: Duration,
    watcher: Option<Watcher>,
}

impl Default for DatabaseBuilder {
    fn default() -> Self {
        Self {
            max_readers: 8,
            busy_timeout: Duration::from_secs(5),
            acquire_timeout: None,
            durability: None,
            read_only: false,
            set_up: Vec::new(),
            live_threads: 4,
            poll_interval: Duration::from_millis(100),
            watcher: None,
        }
    }
}

impl DatabaseBuilder {
    /// The read-only connections, which are opened as they are needed: 8 by default, and at
    /// least 1.
    pub fn max_readers(mut self, readers: usize) -> Self {
        self.max_readers = readers;
        self
    }

    /// The threads that run live queries, which start with the first query: 4 by default, and
    /// from 1 to 1,024.
    pub fn live_threads(mut self, threads: usize) -> Self {
        self.live_threads = threads;
        self
    }

    /// How long to wait for a lock that another process or connection holds, before
    /// `SQLITE_BUSY`: 5 s by default, and at most 24 days.
    pub fn busy_timeout(mut self, timeout: Duration) -> Self {
        self.busy_timeout = timeout.min(MAX_BUSY_TIMEOUT);
        self
    }

    /// How long to wait for the writer or a reader while other threads have them, before
    /// [`Error::Timeout`]. By default there is no limit.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.acquire_timeout = Some(timeout);
        self
    }

    /// The longest pause between two looks for outside commits: 100 ms by default, and from 1 ms
    /// to 1 hour. Where file events work, the pause is ten times this.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.poll_interval = interval;
        self
    }

    /// What a commit survives: [`Durability::Full`] by default.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = Some(durability);
        self
    }

    /// Opens a file that must exist, never writes to it and leaves its journal mode alone.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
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
    /// [hooks that watching takes](crate::Hook).
    pub fn on_connect(
        mut self,
        set_up: impl Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.set_up.push(Arc::new(set_up));
        self
    }

    /// Opens a file, creating it if need be, and puts it and its attachments in WAL mode.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a setting out of range, and [`Error::Sqlite`] if the file
    /// cannot be opened or is not a database.
    pub fn open(mut self, path: impl AsRef<Path>) -> Result<Database> {
        self.check()?;
        let watcher = self.watcher.take().map_or_else(Watcher::new, Ok)?;
        let (live_threads, poll_interval) = (self.live_threads, self.poll_interval);
        let connections = Arc::new(Connections::open(path.as_ref(), self, &watcher)?);
        let parts = Parts {
            live: LivePool::new(&connections, live_threads),
            _monitor: Monitor::start(&connections, &watcher, poll_interval)?,
            connections,
            watcher,
        };
        let parts = Arc::new(parts);
        Ok(Database { parts })
    }

    /// Opens a new database in memory. It has no WAL, so reads and writes take turns.
    pub fn open_in_memory(self) -> Result<Database> {
        self.open(":memory:")
    }

    fn check(&self) -> Result<()> {
        if self.max_readers == 0 {
            return Err(Error::invalid("max_readers", "must be at least 1"));
        }
        if !(1..=MAX_THREADS).contains(&self.live_threads) {
            return Err(Error::invalid("live_threads", "must be from 1 to 1024"));
        }
        let intervals = Duration::from_millis(1)..=Duration::from_secs(3600);
        if !intervals.contains(&self.poll_interval) {
            return Err(Error::invalid("poll_interval", "must be from 1 ms to 1 h"));
        }
        Ok(())
    }
}

impl fmt::Debug for DatabaseBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DatabaseBuilder")
            .field("max_readers", &self.max_readers)
            .field("live_threads", &self.live_threads)
            .field("busy_timeout", &self.busy_timeout)
            .field("acquire_timeout", &self.acquire_timeout)
            .field("poll_interval", &self.poll_interval)
            .field("durability", &self.durability.unwrap_or_default())
            .field("read_only", &self.read_only)
            .finish_non_exhaustive()
    }
}
