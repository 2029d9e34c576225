//! The transactions that an append or an enqueue can join.

use std::any::Any;
use std::fmt;

use super::Store;
use super::sql::Sql;
use crate::error::{Error, Result};

/// An open transaction on the store's database, whose commit or rollback decides about what is
/// added in it. A transaction on another database is refused with
/// [`Error::InvalidArgument`].
///
/// It is a [`Transaction`](crate::Transaction), rusqlite's `Transaction`, `Savepoint` or
/// `Connection`, a `postgres::Transaction`, or a [`StoreTransaction`].
pub trait OpenTransaction: sealed::Sealed {}

pub(super) mod sealed {
    use super::{Result, Sql, Store};

    pub trait Sealed {
        /// Runs `work` as a part of the transaction, if that is on the store's database.
        fn lend<T>(self, store: &Store, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T>;
    }
}

/// A connection on which a driver has begun a transaction.
pub(super) trait OwnTransaction: Sql {
    /// The connection as its own crate has it, if the program may use that through a shared reference.
    fn connection(&self) -> Option<&dyn Any>;

    /// The same, if the program needs an exclusive reference.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    fn connection_mut(&mut self) -> Option<&mut dyn Any>;

    /// Runs `work` so that a part of it cannot be committed after it has failed.
    fn atomically(&mut self, work: &mut dyn FnMut(&mut dyn Sql) -> Result<()>) -> Result<()>;
}

/// A transaction on either back end, from [`Store::write`] or for an exactly-once consumer. It ends
/// when the closure returns.
pub struct StoreTransaction<'a> {
    pub(super) own: Box<dyn OwnTransaction + 'a>,
    /// The address of its driver, whose stores need not ask which database this is.
    pub(super) begun_by: usize,
}

impl<'a> StoreTransaction<'a> {
    pub(super) fn new(own: impl OwnTransaction + 'a) -> Self {
        Self {
            own: Box::new(own),
            begun_by: 0,
        }
    }

    pub(super) fn sql(&mut self) -> &mut dyn Sql {
        &mut *self.own
    }
}

impl OpenTransaction for &mut StoreTransaction<'_> {}

impl sealed::Sealed for &mut StoreTransaction<'_> {
    fn lend<T>(self, store: &Store, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        if self.begun_by != store.address() {
            store.require_own_database(self.sql())?;
        }
        let (mut work, mut value) = (Some(work), None);
        self.own.atomically(&mut |sql| {
            value = work.take().map(|work| work(sql)).transpose()?;
            Ok(())
        })?;
        value.ok_or(Error::Closed)
    }
}

impl fmt::Debug for StoreTransaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTransaction").finish_non_exhaustive()
    }
}
