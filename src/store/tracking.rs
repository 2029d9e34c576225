//! Tracked tables, on whichever back end the store has.

use std::panic::{self, AssertUnwindSafe};

use super::tracker::{Amendment, Bookmark, Lift};
use super::{Exclusive, OpenTransaction, Store, schema};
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
        self.catch_up()?;
        self.change(|tx| tx.sql.snapshot_part(table, bookmark))
    }

    pub(crate) fn excluded_columns(&self, table: &str) -> Result<Vec<String>> {
        self.read(|tx| Ok(tx.sql.recording(table)?.unwrap_or_default().excluded))
    }

    pub(crate) fn user_tables(&self) -> Result<Vec<(String, bool)>> {
        self.read(|tx| tx.sql.user_tables())
    }

    /// Runs `work` with the triggers lifted, and puts them back however it ends.
    pub(crate) fn with_triggers_lifted<T, E: From<Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let _alone = self.mend_alone()?;
        self.read(|tx| tx.require_current_format())?;
        // Some tables may have been lifted before a failure.
        let lifted = self.driver.lift_triggers();
        let mut lift =
            lifted.inspect_err(|_| drop(self.driver.put_triggers_back(&Lift::default())))?;
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        let put_back = self.read(schema::format).and_then(|format| {
            lift.has_lost_records = format == 0;
            self.migrate()?;
            self.driver.put_triggers_back(&lift)
        });
        if let (Err(error), false) = (&put_back, matches!(outcome, Ok(Ok(_)))) {
            log::error!("cannot put the triggers back after a migration that has failed: {error}");
        }
        let value = outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))?;
        Ok(put_back.map(|()| value)?)
    }

    /// Finishes a migration that was killed, and keeps others from beginning while the result lives.
    pub(crate) fn mend_alone(&self) -> Result<Box<dyn Exclusive>> {
        // No cursor has an empty name.
        let mut lock = self.exclusive("");
        if !lock.hold()? {
            return Err(Error::MigrationUnderWay);
        }
        self.driver.put_triggers_back(&Lift::default())?;
        Ok(lock)
    }

    /// Brings the triggers of tracked tables up to date with the schema, now and from now on.
    pub(crate) fn follow_schema(&self) -> Result<()> {
        self.driver.follow_schema()
    }

    pub(crate) fn is_behind_schema(&self) -> Result<bool> {
        self.driver.is_behind_schema()
    }
}
