//! The transactions of PostgreSQL that an append or an enqueue can join.

use std::any::Any;

use postgres::{Client, Transaction};

use super::link::Link;
use crate::error::{Error, Result};
use crate::store::sql::Sql;
use crate::store::transaction::{OwnTransaction, sealed};
use crate::store::{OpenTransaction, Store, StoreTransaction};

impl OpenTransaction for &mut Transaction<'_> {}

impl sealed::Sealed for &mut Transaction<'_> {
    fn lend<T>(self, store: &Store, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let mut link = Link {
            client: self,
            statements: None,
        };
        store.require_own_database(&mut link)?;
        work(&mut link)
    }
}

impl OwnTransaction for Link<'_, Client> {
    fn connection(&self) -> Option<&dyn Any> {
        None
    }

    fn connection_mut(&mut self) -> Option<&mut dyn Any> {
        Some(self.client)
    }

    /// A statement that fails aborts the whole transaction.
    fn atomically(&mut self, work: &mut dyn FnMut(&mut dyn Sql) -> Result<()>) -> Result<()> {
        work(self)
    }
}

impl StoreTransaction<'_> {
    /// The connection, for the program's own statements.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the store is not in PostgreSQL.
    pub fn postgres(&mut self) -> Result<&mut Client> {
        let client = self.own.connection_mut().and_then(|it| it.downcast_mut());
        client.ok_or_else(|| Error::invalid("transaction", "it is not PostgreSQL's"))
    }
}
