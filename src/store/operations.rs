//! The operations for which databases share no SQL.
//!
//! No method has a default, so that the compiler lists what a new back end owes.

use super::Tx;
use crate::error::Result;

/// Each method that takes a transaction is a part of it.
pub(super) trait Operations: Sync {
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
}

impl Tx<'_> {
    pub(super) fn operations(&self) -> &'static dyn Operations {
        self.store.driver.operations()
    }
}
