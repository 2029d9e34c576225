//! The public `Database`, which joins connections, the follower and live queries.

mod builder;
mod live;
mod values;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rusqlite::Connection;

pub use builder::DatabaseBuilder;
pub use values::ValueSubscription;

use crate::change::Table;
use crate::connections::{Connections, Transaction, Urgency};
use crate::dispatch::ParentOwned;
use crate::error::{Error, Result};
use crate::follow::Monitor;
use crate::live::LivePool;
use crate::watcher::Watcher;

/// A SQLite database in WAL mode for any number of threads: one writer, a pool of readers, and
/// [live queries](Self::live).
///
/// Its [`watcher`](Self::watcher) hears its own commits row by row, and those of other
/// connections and processes too, marked as [external](crate::ChangeNotification::is_external).
///
/// Clones share everything. Dropping the last one brings each live query up to date, closes it,
/// and closes the connections.
///
/// ```
/// let db = rowwatch::Database::open_in_memory()?;
/// db.transaction(|tx| {
///     tx.execute("CREATE TABLE todos (title TEXT)", [])?;
///     tx.execute("INSERT INTO todos VALUES ('water the plants')", [])?;
///     Ok(())
/// })?;
/// let count: i64 = db.snapshot(|tx| tx.value("SELECT count(*) FROM todos", []))?;
/// assert_eq!(count, 1);
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone)]
pub struct Database {
    parts: Arc<ParentOwned<Parts>>,
}

/// The fields stand in the order in which they must stop.
struct Parts {
    live: LivePool,
    _monitor: Option<Monitor>,
    connections: Arc<Connections>,
    watcher: Watcher,
}

impl Database {
    /// Opens a file with the default settings, creating it if need be.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(path)
    }

    /// Opens a new database in memory. It has no WAL, so reads and writes take turns.
    pub fn open_in_memory() -> Result<Self> {
        Self::builder().open_in_memory()
    }

    /// Chooses settings before opening.
    pub fn builder() -> DatabaseBuilder {
        DatabaseBuilder::default()
    }

    /// Runs `work` in a transaction, which commits on `Ok` and rolls back on `Err` or a panic.
    /// Threads take turns, so they never see `SQLITE_BUSY` from each other.
    ///
    /// # Errors
    /// The closure's, or [`Error::WouldDeadlock`] inside another transaction of this database,
    /// [`Error::ReadOnly`], [`Error::Timeout`], [`Error::FileReplaced`], and [`Error::Sqlite`] if
    /// the transaction cannot begin or commit. If SQLite rolls the transaction back and the
    /// closure goes on, nothing more is committed and the error is [`Error::RolledBack`].
    pub fn transaction<T>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.write(work)
    }

    /// Like [`transaction`](Self::transaction), for a closure with an error type of its own.
    pub fn write<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let parts = self.parts.get()?;
        parts.live.around_write(|| parts.connections.write(work))
    }

    /// Lends the writer's connection outside a transaction, for VACUUM, checkpoints and the
    /// pragmas that need it. A transaction that `work` leaves open is rolled back, with
    /// [`Error::InvalidArgument`].
    pub fn write_without_transaction<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.parts
            .get()?
            .connections
            .write_without_transaction(work)
    }

    /// Lends the writer's connection for changing the schema, as rusqlite_migration and refinery
    /// need it: mutable, and outside a transaction. `work` begins and commits its own.
    ///
    /// Foreign keys are off meanwhile, so that rebuilding a table does not delete the rows that
    /// refer to it. If they were on and `work` has changed anything, they are checked afterwards.
    ///
    /// ```
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute_batch("CREATE TABLE users (id INTEGER PRIMARY KEY, name)"))?;
    /// db.migrate(|conn| {
    ///     let tx = conn.transaction()?;
    ///     tx.execute_batch(
    ///         "CREATE TABLE new_users (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    ///          INSERT INTO new_users SELECT id, name FROM users;
    ///          DROP TABLE users;
    ///          ALTER TABLE new_users RENAME TO users;",
    ///     )?;
    ///     tx.commit()
    /// })?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`write_without_transaction`](Self::write_without_transaction), and
    /// [`Error::InvalidArgument`] if a row now breaks a foreign key. What `work` has committed
    /// stays.
    pub fn migrate<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.parts
            .get()?
            .connections
            .migrate(&self.parts.watcher, work)
    }

    /// Runs `work` on a read-only connection that sees one snapshot: the commits made before the
    /// call, and none made after `work` starts.
    ///
    /// # Errors
    /// As for [`transaction`](Self::transaction).
    pub fn snapshot<T>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.read(work)
    }

    /// Like [`snapshot`](Self::snapshot), for a closure with an error type of its own.
    pub fn read<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.parts
            .get()?
            .connections
            .snapshot(Urgency::Foreground)?
            .lend(work)
    }

    /// Opens a queue of the old and new values of the rows that change in these tables, one batch
    /// for each commit, whoever makes it. They are read from the WAL. See
    /// [the guide](crate::guide::other_programs).
    ///
    /// It is active when this returns: whatever a later read does not see will be received.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let db = rowwatch::Database::open(dir.path().join("shop.db"))?;
    /// db.write(|tx| tx.execute_batch("CREATE TABLE items (price); INSERT INTO items VALUES (5)"))?;
    ///
    /// let items = db.subscribe_values(["items"])?;
    /// db.write(|tx| tx.execute("UPDATE items SET price = 7", []))?;
    /// for change in &items.recv()? {
    ///     let (old, new) = (change.old_values().unwrap(), change.new_values().unwrap());
    ///     assert_eq!((old.get("price")?, new.get("price")?), (5, 7));
    /// }
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn subscribe_values(
        &self,
        tables: impl IntoIterator<Item = impl Into<Table>>,
    ) -> Result<ValueSubscription> {
        let tables = tables.into_iter().map(Into::into).collect();
        ValueSubscription::start(
            self.parts.get()?.connections.follower(),
            &self.parts.watcher,
            tables,
        )
    }

    /// The watcher that hears this database's commits.
    pub fn watcher(&self) -> &Watcher {
        &self.parts.watcher
    }

    /// Does what [`Watcher::flush`] does, and then waits until each live query has delivered a
    /// value that is at least as new as this call. Throttles are set aside meanwhile.
    ///
    /// # Errors
    /// [`Error::WouldDeadlock`] inside a transaction, a live query or a callback, and an error that
    /// [is busy](Error::is_busy) if another program's lock keeps a query from running.
    pub fn flush(&self) -> Result<()> {
        if self.parts.get()?.is_in_own_call() {
            return Err(Error::WouldDeadlock { call: "flush" });
        }
        self.parts.watcher.flush()?;
        self.parts.live.catch_up()
    }

    #[cfg(feature = "store")]
    pub(crate) fn connections(&self) -> &Connections {
        &self.parts.connections
    }
}

impl Parts {
    fn is_in_own_call(&self) -> bool {
        self.connections.is_in_transaction() || self.live.is_own_thread()
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        // This fails inside a callback and after a shutdown, where there is nothing to wait for.
        let _ = self.watcher.flush();
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = self.parts.connections.files();
        f.debug_struct("Database")
            .field("files", &files.paths().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
