//! The operations for which databases share no SQL.
//!
//! No method has a default, so that the compiler lists what a new back end owes.

use super::Tx;
use super::sql::Param;
use super::tables::events::{Content, Page, Selection};
use crate::error::{Error, Result};

/// The clauses that the shared statements need, and that databases spell differently.
pub(super) struct Syntax {
    /// Ends a SELECT, and keeps others from changing its rows.
    pub lock_rows: &'static str,
    /// The same, but it passes over the rows that others have locked.
    pub lock_free_rows: &'static str,
    /// Follows the placeholder of a LIMIT or an OFFSET.
    pub after_limit: &'static str,
    /// Ends an INSERT that does nothing if a unique key is taken.
    pub or_ignore: &'static str,
    /// Ends an INSERT that makes these assignments instead if the columns of this key are taken.
    pub or_update: fn(key: &str, assignments: &str) -> String,
    /// Follows a column, and looks up each value of a subquery in that column's index.
    pub among: fn(subquery: &str) -> String,
    /// Stands around a column's name that may be a reserved word.
    pub quote: char,
    /// Follows `key = ?`, and lets the planner use the index that holds events with this key.
    pub key_index: fn(key: &str) -> &'static str,
}

impl Syntax {
    /// The LIMIT whose count is the parameter of this number.
    pub fn limit(&self, parameter: usize) -> String {
        format!("LIMIT ?{parameter}{}", self.after_limit)
    }

    pub fn column(&self, name: &str) -> String {
        format!("{0}{name}{0}", self.quote)
    }
}

#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(super) enum ErrorClass {
    /// It passes by itself, and nothing was committed.
    Temporary,
    /// The database, or this role, is only for reading.
    RefusedWrite,
    /// A smaller write may still fit.
    DiskFull,
}

/// Each method that takes a transaction is a part of it.
pub(super) trait Operations: Sync {
    fn syntax(&self) -> &'static Syntax;

    /// The names of the tables that begin with `rowwatch`.
    fn own_tables(&self, tx: &mut Tx<'_>) -> Result<Vec<String>>;

    /// Keeps others from creating, migrating or removing the store, which may not exist yet.
    fn lock_schema(&self, tx: &mut Tx<'_>) -> Result<()>;

    /// Brings the tables from this format to the current one. Format 0 has no tables.
    fn migrate(&self, tx: &mut Tx<'_>, from: u32) -> Result<()>;

    /// Drops what only this back end has, before the tables go.
    fn drop_own_objects(&self, tx: &mut Tx<'_>) -> Result<()>;

    /// Which database this is, for people to read.
    fn location(&self, tx: &mut Tx<'_>) -> Result<String>;

    /// The bytes of the whole database.
    fn size(&self, tx: &mut Tx<'_>) -> Result<u64>;

    /// Microseconds since 1970 on the database's machine.
    fn now(&self, tx: &mut Tx<'_>) -> Result<i64>;

    /// Keeps other transactions from taking the same name until this one ends.
    fn lock(&self, tx: &mut Tx<'_>, name: &str) -> Result<()>;

    /// Like `lock`, for one of any number of names in a group.
    fn lock_member(&self, tx: &mut Tx<'_>, group: &str, name: &str) -> Result<()>;

    /// Waits for a transaction that has the name by `lock_member`, and keeps it from later ones.
    fn await_member(&self, tx: &mut Tx<'_>, group: &str, name: &str) -> Result<()>;

    /// Gives `false`, with nothing done, if `work` would have to wait long for another transaction.
    fn unless_blocked(
        &self,
        tx: &mut Tx<'_>,
        work: &mut dyn FnMut(&mut Tx<'_>) -> Result<()>,
    ) -> Result<bool>;

    /// Whether a statement may fail to see a commit that came before it.
    fn may_be_behind(&self, tx: &mut Tx<'_>) -> Result<bool>;

    /// Fails as a clash of snapshots does, which programs know to retry.
    fn fail_to_serialize(&self, tx: &mut Tx<'_>, cause: &'static str) -> Result<()>;

    /// Keeps others from appending until the transaction ends. Changes of tracked tables that have
    /// come before have their numbers afterwards.
    fn take_journal(&self, tx: &mut Tx<'_>) -> Result<()>;

    /// Gives the first of the consecutive numbers, which become visible in order.
    fn append(&self, tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64>;

    /// Appends without waiting for the journal's lock, and so without learning the number.
    fn stage(&self, tx: &mut Tx<'_>, event: &Content) -> Result<()>;

    /// Takes no more than about a page's bytes from the database.
    fn select_events(&self, tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<Page>;

    /// The lowest and the highest number among the events from `since` up to `until`, exclusive.
    fn span(&self, tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<(u64, u64)>>;

    /// Gives how many have met the condition.
    fn delete_events(&self, tx: &mut Tx<'_>, condition: &str, params: &[Param<'_>]) -> Result<u64>;

    /// Runs an INSERT of one row, and gives its `id`, or `None` if a unique key was taken.
    fn insert_with_id(
        &self,
        tx: &mut Tx<'_>,
        insert: &str,
        params: &[Param<'_>],
    ) -> Result<Option<u64>>;

    /// The highest id that was given, even if its job is gone.
    fn last_job_id(&self, tx: &mut Tx<'_>) -> Result<u64>;

    /// Makes new numbers and ids follow these, and those of the rows that were loaded.
    fn resume_after_load(&self, tx: &mut Tx<'_>, head: u64, last_job_id: u64) -> Result<()>;

    /// The names under which the watcher hears of a commit that concerns this queue.
    fn announcements_of_queue(&self, queue: &str) -> Vec<String>;

    /// Gives `None` for an error of no class, and for another back end's.
    fn classify(&self, error: &Error) -> Option<ErrorClass>;
}

impl Tx<'_> {
    pub(super) fn operations(&self) -> &'static dyn Operations {
        self.store.driver.operations()
    }

    pub(super) fn syntax(&self) -> &'static Syntax {
        self.operations().syntax()
    }

    pub fn now(&mut self) -> Result<i64> {
        Ok(self.operations().now(self)? + self.skew())
    }

    pub fn lock(&mut self, name: &str) -> Result<()> {
        self.operations().lock(self, name)
    }

    pub fn lock_member(&mut self, group: &str, name: &str) -> Result<()> {
        self.operations().lock_member(self, group, name)
    }

    pub fn await_member(&mut self, group: &str, name: &str) -> Result<()> {
        self.operations().await_member(self, group, name)
    }

    /// Gives `None`, with nothing done, if `work` would have to wait long for another transaction.
    pub fn unless_blocked<T>(
        &mut self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (mut work, mut value) = (Some(work), None);
        let is_done = self.operations().unless_blocked(self, &mut |tx| {
            value = work.take().map(|work| work(tx)).transpose()?;
            Ok(())
        })?;
        Ok(value.filter(|_| is_done))
    }
}
