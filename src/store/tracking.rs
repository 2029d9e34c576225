//! Tracked tables, on whichever back end the store has.

use super::tracker::{Amendment, Bookmark};
use super::{OpenTransaction, Store};
use crate::error::{Error, Result};

impl Store {
    pub(crate) fn track(
        &self,
        tx: impl OpenTransaction,
        table: &str,
        amendment: Amendment<'_>,
    ) -> Result<()> {
        self.change_in(tx, |tx| tx.sql.track(table, amendment))
    }

    pub(crate) fn untrack(&self, tx: impl OpenTransaction, table: &str) -> Result<bool> {
        self.change_in(tx, |tx| tx.sql.untrack(table))
    }

    /// Fails unless the table is tracked.
    pub(crate) fn count_rows(&self, table: &str) -> Result<u64> {
        self.read(|tx| match tx.sql.recording(table)? {
            Some(_) => tx.sql.count_rows(table),
            None => Err(Error::not_found("tracked table", table)),
        })
    }

    pub(crate) fn snapshot_part(&self, table: &str, bookmark: &mut Bookmark) -> Result<u64> {
        self.change(|tx| tx.sql.snapshot_part(table, bookmark))
    }

    pub(crate) fn excluded_columns(&self, table: &str) -> Result<Vec<String>> {
        self.read(|tx| Ok(tx.sql.recording(table)?.unwrap_or_default().excluded))
    }

    pub(crate) fn user_tables(&self) -> Result<Vec<(String, bool)>> {
        self.read(|tx| tx.sql.user_tables())
    }

    /// Brings the triggers of tracked tables up to date with the schema, now and from now on.
    pub(crate) fn follow_schema(&self) -> Result<()> {
        self.driver.follow_schema()
    }

    pub(crate) fn is_behind_schema(&self) -> Result<bool> {
        self.driver.is_behind_schema()
    }
}
