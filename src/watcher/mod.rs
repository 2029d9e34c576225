//! The public face of the hooks and dispatch.

mod builder;

use std::fmt;
use std::sync::Arc;

use rusqlite::Connection;

pub use builder::WatcherBuilder;

use crate::change::{ChangeNotification, ChangeSet, Op, Table};
use crate::dispatch::{Dispatcher, FnObserver, ObserverHandle, Subscription, TableObserver};
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;
use crate::hooks::{self, ChainedHooks};
use crate::sqlite::RawHandle;

/// Hears commits on the connections that it watches, and tells observers and subscriptions.
///
/// Clones share one dispatcher thread. Dropping the last clone does what
/// [`shutdown`](Self::shutdown) does; connections, subscriptions and handles do not keep it
/// alive. After that, calls give [`Error::Closed`] and the connections go on working.
///
/// The [guarantees](crate::guide::guarantees) say what is heard, and when.
#[derive(Clone)]
pub struct Watcher {
    pub(crate) dispatcher: Arc<Dispatcher>,
}

impl Watcher {
    /// Starts a watcher with the default limits.
    pub fn new() -> Result<Self> {
        Self::builder().build()
    }

    /// Sets limits before starting.
    pub fn builder() -> WatcherBuilder {
        WatcherBuilder::default()
    }

    /// Reports every later commit of `conn`, which is used exactly as before. Watching it again
    /// does nothing, and closing it frees everything.
    ///
    /// This takes the connection's update, commit and rollback hooks, its authorizer and its trace
    /// callback. Do not set those afterwards; [`watch_with`](Self::watch_with) shares the last two.
    ///
    /// # Errors
    /// [`Error::InTransaction`], [`Error::AlreadyWatched`] if another watcher has the connection,
    /// and [`Error::HookInUse`] if one of the five was set through rusqlite. The connection is then
    /// unchanged.
    ///
    /// Other drivers, and rusqlite before 0.41, set callbacks in a way that cannot be asked
    /// about. An update, commit or rollback hook with an argument shows itself only by being
    /// removed: the error is `HookInUse` too, and that one hook must be set again. **An authorizer
    /// or a trace callback that was set that way cannot be seen, and is replaced without an
    /// error.** Pass those to `watch_with`.
    pub fn watch(&self, conn: &mut Connection) -> Result<()> {
        hooks::watch(RawHandle::of(conn), self.dispatcher.served_inbox()?, None)
    }

    /// Like [`watch`](Self::watch), and calls the program's own authorizer and trace callback.
    /// On a connection that is already watched, it replaces the ones given before.
    pub fn watch_with(&self, conn: &mut Connection, hooks: ChainedHooks) -> Result<()> {
        hooks::watch(
            RawHandle::of(conn),
            self.dispatcher.served_inbox()?,
            Some(hooks),
        )
    }

    /// Like [`watch_with`](Self::watch_with), for a connection of sqlx, diesel or another driver.
    /// The connection stays watched until its driver closes it or this watcher shuts down.
    ///
    /// ```
    /// use rowwatch::{ChainedHooks, RawHandle, Watcher};
    ///
    /// # let conn = rowwatch::rusqlite::Connection::open_in_memory()?;
    /// # let pointer = unsafe { conn.handle() };
    /// let watcher = Watcher::new()?;
    /// // SAFETY: the driver has lent its open connection, and does not use it meanwhile.
    /// let handle = unsafe { RawHandle::new(pointer) };
    /// watcher.watch_raw(handle, ChainedHooks::new())?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn watch_raw(&self, handle: RawHandle<'_>, hooks: ChainedHooks) -> Result<()> {
        hooks::watch(handle, self.dispatcher.served_inbox()?, Some(hooks))
    }

    /// Stops watching `conn`, and tells whether this watcher had it. An open transaction goes
    /// unreported, and any [`ChainedHooks`] are removed too.
    pub fn unwatch(&self, conn: &mut Connection) -> bool {
        hooks::unwatch(conn, &self.dispatcher.inbox)
    }

    /// Opens a queue of the commits to these tables, after one Init notification.
    ///
    /// It is active when this returns: whatever a later read does not see will be heard.
    ///
    /// ```
    /// # use rowwatch::{Table, Watcher};
    /// # let watcher = Watcher::new()?;
    /// let lists = watcher.subscribe(["todos", "tags"])?;
    /// let one_user = watcher.subscribe([Table::new("users").rows([7])])?;
    /// assert!(lists.recv()?.is_init());
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn subscribe(
        &self,
        tables: impl IntoIterator<Item = impl Into<Table>>,
    ) -> Result<Subscription> {
        self.dispatcher.subscribe(collect(tables))
    }

    /// Subscribes to [`Table::all`].
    pub fn subscribe_all(&self) -> Result<Subscription> {
        self.subscribe([Table::all()])
    }

    /// Calls `observer` on the dispatcher thread: first with Init, then for each commit to its
    /// tables. It is active when this returns, though the Init call may still be to come.
    pub fn add_observer(&self, observer: Box<dyn TableObserver>) -> Result<ObserverHandle> {
        self.dispatcher.add_observer(observer)
    }

    /// Adds a closure as an observer of these tables.
    ///
    /// ```
    /// # let watcher = rowwatch::Watcher::new()?;
    /// let handle = watcher.observe(["todos"], |change| println!("{change:?}"))?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn observe(
        &self,
        tables: impl IntoIterator<Item = impl Into<Table>>,
        on_change: impl FnMut(&ChangeNotification) + Send + 'static,
    ) -> Result<ObserverHandle> {
        let tables = collect(tables);
        self.add_observer(Box::new(FnObserver { tables, on_change }))
    }

    /// The tables that someone listens to, sorted by name. One that is observed only in some rows
    /// lists them.
    ///
    /// # Errors
    /// [`Error::WouldDeadlock`] inside an observer's callback, or in a transaction that one is
    /// waiting for.
    pub fn observed_tables(&self) -> Result<Vec<Table>> {
        self.dispatcher.observed_tables()
    }

    /// Waits until every earlier commit has been delivered: observers have returned, and
    /// subscriptions have it in their queues.
    ///
    /// # Errors
    /// [`Error::WouldDeadlock`] inside an observer's callback, or in a transaction that one is
    /// waiting for.
    pub fn flush(&self) -> Result<()> {
        self.dispatcher.flush()
    }

    /// Announces that any row of a table may have changed, for the few changes that SQLite does
    /// not report: blob I/O and a restored backup. Call it once the change is committed.
    ///
    /// [`Table::all`] invalidates every table. Rowids are ignored.
    pub fn invalidate(&self, table: impl Into<Table>) -> Result<()> {
        let name = Arc::new(table.into().name);
        let changes = ChangeSet::whole_tables(Op::Invalidate, [name]);
        self.dispatcher.served_inbox()?.announce(changes)
    }

    /// Adds a change to this thread's buffer, for drivers other than rusqlite. Nobody hears it
    /// until this thread calls [`notify_committed`](Self::notify_committed). Without a rowid, the
    /// table is invalidated.
    ///
    /// ```
    /// # use rowwatch::{Op, Watcher};
    /// # let watcher = Watcher::new()?;
    /// watcher.record(Op::Insert, "main", "todos", 1)?;
    /// watcher.record(Op::Invalidate, "main", "tags", None)?;
    /// watcher.notify_committed(true)?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for [`Op::Init`].
    pub fn record(
        &self,
        op: Op,
        database: &str,
        table: &str,
        rowid: impl Into<Option<i64>>,
    ) -> Result<()> {
        hooks::record(
            self.dispatcher.served_inbox()?,
            op,
            database,
            table,
            rowid.into(),
        )
    }

    /// Publishes what this thread has recorded as one commit, or discards it. Call it after the
    /// commit has returned, not from a commit hook: commits are heard in the order of these calls.
    pub fn notify_committed(&self, did_commit: bool) -> Result<()> {
        hooks::notify_committed(self.dispatcher.served_inbox()?, did_commit)
    }

    /// Delivers what was committed, closes every subscription, drops every observer and joins the
    /// thread. Inside a callback it returns at once, and the rest follows.
    pub fn shutdown(&self) {
        self.dispatcher.shutdown();
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher")
            .field("limits", &self.dispatcher.inbox.limits)
            .field("closed", &self.dispatcher.inbox.is_closed())
            .finish()
    }
}

fn collect(tables: impl IntoIterator<Item = impl Into<Table>>) -> Vec<Table> {
    tables.into_iter().map(Into::into).collect()
}
