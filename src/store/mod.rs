//! The crate's own tables, in SQLite or PostgreSQL, and what is done to them as a whole.
//!
//! The journal, jobs and delivery open the tables themselves. A [`Store`] is for transactions
//! that span them, and for [operations](crate::guide::operations).

// Each feature uses its part.
#![cfg_attr(
    not(all(feature = "delivery", feature = "jobs")),
    allow(dead_code, unused_imports)
)]

mod admin;
mod backend;
mod backoff;
mod error_class;
pub(crate) mod json;
mod lines;
mod older_formats;
mod operations;
#[cfg(feature = "postgres")]
mod postgres;
mod problem;
mod schema;
mod sql;
mod sqlite;
pub(crate) mod tables;
pub(crate) mod time;
#[cfg(any(feature = "delivery", feature = "postgres"))]
pub(crate) mod tls;
mod tracker;
mod tracking;
mod transaction;
mod turns;
mod wake;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

#[cfg(feature = "postgres")]
pub use self::postgres::{Postgres, PostgresBuilder};
pub use admin::{Backup, BackupProgress, Dump, PoolInfo, Status, TrackedInfo};
pub use backend::Backend;
pub(crate) use backend::Exclusive;
pub use backoff::Backoff;
pub(crate) use backoff::Pauses;
pub use lines::JsonLines;
pub use problem::Problem;
pub(crate) use sql::Tx;
pub use tables::cursors::CursorInfo;
pub use tables::queues::{QueueInfo, QueueSettings};
pub(crate) use tracker::{Amendment, Bookmark};
pub use transaction::{OpenTransaction, StoreTransaction};
pub(crate) use turns::take_turns;
pub(crate) use wake::{Stop, Wake};

use crate::change::Table;
use crate::error::{Error, Result};
use backend::{Access, CatchUp, Driver};
use older_formats::Addition;

const BACKENDS: &[&dyn operations::Operations] = &[
    &sqlite::SqliteOperations,
    #[cfg(feature = "postgres")]
    &postgres::PostgresOperations,
];

/// The tables prefixed `rowwatch_` in one database. Clones share its connections.
///
/// ```
/// let db = rowwatch::Database::open_in_memory()?;
/// let store = rowwatch::store::Store::open(&db)?;
/// assert!(store.status()?.is_healthy());
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone)]
pub struct Store {
    driver: Arc<dyn Driver>,
    /// Microseconds by which the clock has been advanced.
    skew: Arc<AtomicI64>,
    /// It was opened read-only, and found in an older format.
    may_be_old: Arc<AtomicBool>,
    /// What its database last gave as its identity.
    identity: Arc<Mutex<String>>,
}

impl Store {
    /// The format that this version writes.
    pub const FORMAT: u32 = schema::FORMAT;

    /// Creates the tables or migrates them, in one transaction, unless they are current. In a
    /// read-only database, an older format is read as it is.
    ///
    /// # Errors
    /// [`Error::NewerFormat`], and [`Error::NoStore`] for a read-only database without them.
    pub fn open(backend: &(impl Backend + ?Sized)) -> Result<Self> {
        let store = backend.store();
        store.migrate()?;
        Ok(store)
    }

    /// Like [`open`](Self::open), but gives [`Error::NoStore`] instead of creating the tables.
    /// If they have been dropped from under a tracked table, the error is [`Error::Damaged`].
    pub fn open_existing(backend: &(impl Backend + ?Sized)) -> Result<Self> {
        match backend.store().read(schema::format)? {
            0 => Err(backend.store().read(schema::explain_absence)?),
            _ => Self::open(backend),
        }
    }

    /// Runs `work` in a transaction that the `_in` methods of the journal and of queues can join,
    /// on either back end. It commits on `Ok`, and rolls back on `Err` or a panic.
    pub fn write<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&mut StoreTransaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Access::Write, work)
    }

    /// For tests: moves the clock forward for this store and all that was opened from it, so that
    /// delays, leases and schedules come due without waiting.
    pub fn advance_clock(&self, by: Duration) -> Result<()> {
        self.skew.fetch_add(time::micros(by), Ordering::SeqCst);
        self.driver.watcher().invalidate(Table::all())
    }

    fn migrate(&self) -> Result<()> {
        schema::migrate(self)?;
        *self.identity.lock() = self.read(|tx| tx.sql.identity())?;
        match self.has_upkeep()? {
            true => self.driver.mend_placement(),
            false => Ok(()),
        }
    }

    fn has_upkeep(&self) -> Result<bool> {
        let is_current = !self.may_be_old.load(Ordering::Relaxed);
        Ok(is_current || self.read(|tx| tx.has(Addition::Upkeep))?)
    }

    fn on(driver: Arc<dyn Driver>) -> Self {
        Self {
            driver,
            skew: Arc::default(),
            may_be_old: Arc::default(),
            identity: Arc::default(),
        }
    }

    /// On one snapshot.
    pub(crate) fn read<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        self.transact(Access::Read, |tx| work(&mut self.tx(tx.sql())))
    }

    /// Like `read`, for work that must find every committed change of a tracked table in the journal.
    pub(crate) fn read_journal<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        self.catch_up().and_then(|()| self.read(work))
    }

    pub(crate) fn catch_up(&self) -> Result<()> {
        match self.has_upkeep()? {
            true => self.driver.catch_up(CatchUp::All),
            false => Ok(()),
        }
    }

    /// For work that must go on beside a backlog of changes, or on a full disk.
    pub(crate) fn try_to_catch_up(&self) -> Result<()> {
        match self.has_upkeep()? {
            true => self.driver.catch_up(CatchUp::OnePart),
            false => Ok(()),
        }
    }

    /// From inside another transaction.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    fn catch_up_aside(&self) -> Result<()> {
        self.driver.catch_up(CatchUp::ForAppend)
    }

    /// On a new snapshot, from inside another transaction.
    pub(crate) fn read_aside<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        self.transact(Access::Aside, |tx| work(&mut self.tx(tx.sql())))
    }

    pub(crate) fn change<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        self.transact(Access::Write, |tx| work(&mut self.tx(tx.sql())))
    }

    /// As a part of the program's transaction, whole or not at all.
    pub(crate) fn change_in<T>(
        &self,
        tx: impl OpenTransaction,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T>,
    ) -> Result<T> {
        tx.lend(self, |sql| {
            let mut tx = self.tx(sql);
            tx.require_current_format().and_then(|()| work(&mut tx))
        })
    }

    fn require_own_database(&self, sql: &mut dyn sql::Sql) -> Result<()> {
        let found = sql.identity()?;
        if *self.identity.lock() == found || self.driver.owns(Path::new(&found)) {
            return Ok(());
        }
        // A failover or a restore can give the store another identity.
        if self.is_remote() {
            let current = self.read_aside(|tx| tx.sql.identity())?;
            *self.identity.lock() = current;
        }
        match *self.identity.lock() == found {
            true => Ok(()),
            false => Err(Error::invalid(
                "transaction",
                "it is on another database than this store",
            )),
        }
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.driver).addr()
    }

    /// Reads rows in the order of their ids, a page at a time, and ends after an error. `page`
    /// gives the rows after an id.
    pub(crate) fn pages<T, F>(
        &self,
        after: u64,
        id: fn(&T) -> u64,
        page: F,
    ) -> impl Iterator<Item = Result<T>> + use<T, F>
    where
        F: Fn(&mut Tx<'_>, u64) -> Result<Vec<T>>,
    {
        let (store, mut next) = (self.clone(), Some(after));
        let next_page = move || {
            let after = next.take()?;
            Some(match store.read(|tx| page(tx, after)) {
                Ok(rows) => {
                    next = rows.last().map(id);
                    rows.into_iter().map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        };
        std::iter::from_fn(next_page).flatten()
    }

    /// The commits that this process has heard, and those of them that wait for the dispatcher.
    pub(crate) fn dispatcher_load(&self) -> (u64, usize) {
        self.driver.watcher().dispatcher.inbox.load()
    }

    pub(crate) fn reuse_log(&self) -> Result<()> {
        self.driver.reuse_log()
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.driver.is_remote()
    }

    pub(crate) fn wake_on(&self, tables: &[&str]) -> Result<Wake> {
        self.driver.listen()?;
        Wake::new(self.driver.watcher(), tables)
    }

    pub(crate) fn wake_on_queue(&self, queue: &str) -> Result<Wake> {
        let names = self.driver.operations().announcements_of_queue(queue);
        self.wake_on(&Vec::from_iter(names.iter().map(String::as_str)))
    }

    /// The same store, on a connection that the pool's users cannot take.
    pub(crate) fn apart(&self) -> Self {
        Self {
            driver: Arc::clone(&self.driver).apart(),
            ..self.clone()
        }
    }

    pub(crate) fn exclusive(&self, name: &str) -> Box<dyn Exclusive> {
        Arc::clone(&self.driver).exclusive(name)
    }

    /// How far a test has moved the clock.
    pub(crate) fn advance(&self) -> Duration {
        Duration::from_micros(self.skew.load(Ordering::SeqCst).unsigned_abs())
    }

    fn tx<'a>(&'a self, sql: &'a mut dyn sql::Sql) -> Tx<'a> {
        Tx::new(sql, self)
    }

    fn transact<T, E: From<Error>>(
        &self,
        access: Access,
        work: impl FnOnce(&mut StoreTransaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        // Drivers are trait objects, so the closure's types stay on this side.
        let (mut work, mut outcome) = (Some(work), None);
        self.transact_dyn(access, &mut |tx| {
            outcome = work.take().map(|work| work(tx));
            matches!(outcome, Some(Ok(_)))
        })?;
        outcome.unwrap_or_else(|| Err(Error::Closed.into()))
    }

    /// The part of `transact` that is compiled once, and not for each of its many callers.
    fn transact_dyn(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut StoreTransaction<'_>) -> bool,
    ) -> Result<()> {
        let mut allowed = Ok(());
        self.driver.transact(access, &mut |tx| {
            tx.begun_by = self.address();
            if access == Access::Write {
                allowed = self.tx(tx.sql()).require_current_format();
            }
            allowed.is_ok() && work(tx)
        })?;
        allowed
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.driver).finish()
    }
}
