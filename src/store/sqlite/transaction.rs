//! The transactions of SQLite that an append or an enqueue can join.

use std::any::Any;

use rusqlite::Connection;

use super::link::Sqlite;
use super::savepoint::in_savepoint;
use crate::error::{Error, Result};
use crate::store::sql::Sql;
use crate::store::transaction::{OwnTransaction, sealed};
use crate::store::{OpenTransaction, Store, StoreTransaction};

macro_rules! open_transactions {
    ($($type:ty),*) => {$(
        impl OpenTransaction for &$type {}

        impl sealed::Sealed for &$type {
            fn lend<T>(self, store: &Store, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
                store.require_own_database(&mut Sqlite(self))?;
                in_savepoint(self, |conn| work(&mut Sqlite(conn)))
            }
        }
    )*};
}
open_transactions!(
    Connection,
    crate::Transaction<'_>,
    rusqlite::Transaction<'_>,
    rusqlite::Savepoint<'_>
);

impl OwnTransaction for Sqlite<'_> {
    fn connection(&self) -> Option<&dyn Any> {
        Some(self.0)
    }

    fn connection_mut(&mut self) -> Option<&mut dyn Any> {
        None
    }

    fn atomically(&mut self, work: &mut dyn FnMut(&mut dyn Sql) -> Result<()>) -> Result<()> {
        in_savepoint(self.0, |conn| work(&mut Sqlite(conn)))
    }
}

impl StoreTransaction<'_> {
    /// The connection, for the program's own statements.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the store is not in SQLite.
    pub fn sqlite(&self) -> Result<&Connection> {
        let conn = self.own.connection().and_then(|it| it.downcast_ref());
        conn.ok_or_else(|| Error::invalid("transaction", "it is not SQLite's"))
    }
}
