//! The transactions that an append or an enqueue can join.

use std::fmt;

use rusqlite::Connection;

use super::sql::Sql;
use super::sqlite::{Sqlite, in_savepoint};
#[cfg(any(doc, feature = "postgres"))]
use crate::error::Error;
use crate::error::Result;

/// An open transaction on the store's database, whose commit or rollback decides about what is
/// added in it.
///
/// It is a [`Transaction`](crate::Transaction), rusqlite's `Transaction`, `Savepoint` or
/// `Connection`, a `postgres::Transaction`, or a [`StoreTransaction`].
pub trait OpenTransaction: sealed::Sealed {}

pub(super) mod sealed {
    use super::{Result, Sql};

    pub trait Sealed {
        fn lend<T>(self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T>;
    }
}

macro_rules! sqlite_transactions {
    ($($type:ty),*) => {$(
        impl OpenTransaction for &$type {}

        impl sealed::Sealed for &$type {
            fn lend<T>(self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
                in_savepoint(self, |conn| work(&mut Sqlite(conn)))
            }
        }
    )*};
}
sqlite_transactions!(
    Connection,
    crate::Transaction<'_>,
    rusqlite::Transaction<'_>,
    rusqlite::Savepoint<'_>
);

#[cfg(feature = "postgres")]
impl OpenTransaction for &mut postgres::Transaction<'_> {}

#[cfg(feature = "postgres")]
impl sealed::Sealed for &mut postgres::Transaction<'_> {
    fn lend<T>(self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        work(&mut super::postgres::Link {
            client: self,
            statements: None,
        })
    }
}

/// A transaction on either back end, from [`Store::write`](super::Store::write) or for an
/// exactly-once consumer. It ends when the closure returns.
pub struct StoreTransaction<'a>(pub(super) Inner<'a>);

pub(super) enum Inner<'a> {
    Sqlite(Sqlite<'a>),
    #[cfg(feature = "postgres")]
    Postgres(super::postgres::Link<'a, postgres::Client>),
}

impl StoreTransaction<'_> {
    /// The connection, for the program's own statements.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the store is in PostgreSQL.
    pub fn sqlite(&self) -> Result<&Connection> {
        match &self.0 {
            Inner::Sqlite(Sqlite(conn)) => Ok(conn),
            #[cfg(feature = "postgres")]
            Inner::Postgres(_) => Err(Error::invalid("transaction", "it is PostgreSQL's")),
        }
    }

    /// The connection, for the program's own statements.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the store is in SQLite.
    #[cfg(feature = "postgres")]
    pub fn postgres(&mut self) -> Result<&mut postgres::Client> {
        match &mut self.0 {
            Inner::Postgres(link) => Ok(link.client),
            Inner::Sqlite(_) => Err(Error::invalid("transaction", "it is SQLite's")),
        }
    }

    pub(super) fn sql(&mut self) -> &mut dyn Sql {
        match &mut self.0 {
            Inner::Sqlite(sql) => sql,
            #[cfg(feature = "postgres")]
            Inner::Postgres(sql) => sql,
        }
    }
}

impl OpenTransaction for &mut StoreTransaction<'_> {}

impl sealed::Sealed for &mut StoreTransaction<'_> {
    fn lend<T>(self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        match &mut self.0 {
            Inner::Sqlite(Sqlite(conn)) => conn.lend(work),
            #[cfg(feature = "postgres")]
            Inner::Postgres(link) => work(link),
        }
    }
}

impl fmt::Debug for StoreTransaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTransaction").finish_non_exhaustive()
    }
}
