//! Tables whose every change becomes an event.

use std::time::Instant;

use super::Journal;
use crate::error::{Error, Result};
use crate::store::{Amendment, Bookmark, OpenTransaction};

impl Journal {
    /// Installs triggers, so that any program's writes to `table` append `TABLE.insert`,
    /// `TABLE.update` and `TABLE.delete` events in the same transaction. The key is the primary
    /// key, and the payload is `{"old":…,"new":…}`.
    ///
    /// The rows that the table has already cause no events, unless you call
    /// [`snapshot`](Self::snapshot). Tracking it again does no harm, and columns that are excluded stay so.
    pub fn track(&self, table: &str) -> Result<()> {
        self.store.write(|tx| self.track_in(tx, table))
    }

    /// [`track`](Self::track) inside the program's own transaction, such as a migration. In
    /// PostgreSQL it locks the table until that ends, so on a busy database track one table in each.
    pub fn track_in(&self, tx: impl OpenTransaction, table: &str) -> Result<()> {
        self.store.track(tx, table, Amendment::default())
    }

    /// Like [`track`](Self::track), and leaves exactly these columns out of the payloads.
    pub fn track_excluding(&self, table: &str, columns: &[&str]) -> Result<()> {
        self.store
            .write(|tx| self.track_excluding_in(tx, table, columns))
    }

    /// [`track_excluding`](Self::track_excluding) inside the program's own transaction.
    pub fn track_excluding_in(
        &self,
        tx: impl OpenTransaction,
        table: &str,
        columns: &[&str],
    ) -> Result<()> {
        let excluded: Vec<String> = columns.iter().map(|&it| it.to_owned()).collect();
        let amendment = Amendment {
            excluded: Some(&excluded),
            changes_only: None,
        };
        self.store.track(tx, table, amendment)
    }

    /// Like [`track`](Self::track), and chooses what the events of updates hold. With `true`, `old`
    /// and `new` have only the primary key and the columns that changed, and an update that changes
    /// nothing has no event. An update that changes the key always has whole rows.
    ///
    /// The choice stays until it is made anew, and so do the exclusions.
    pub fn track_changes_only(&self, table: &str, changes_only: bool) -> Result<()> {
        let amendment = Amendment {
            excluded: None,
            changes_only: Some(changes_only),
        };
        self.store
            .write(|tx| self.store.track(tx, table, amendment))
    }

    /// Appends a `TABLE.snapshot` event, shaped like an insert, for each row of a tracked table.
    /// It tells `progress` how many rows it has done and how many the table had at the
    /// start, and gives the number of events at the end.
    ///
    /// It works in short transactions, between which others go on writing. A reader that applies
    /// every event in order, each as "this key now has this row", ends with a whole copy.
    pub fn snapshot(&self, table: &str, mut progress: impl FnMut(u64, u64)) -> Result<u64> {
        let expected = self.store.count_rows(table)?;
        let (mut bookmark, mut total) = (Bookmark::default(), 0);
        loop {
            let began = Instant::now();
            match self.store.snapshot_part(table, &mut bookmark)? {
                0 => return Ok(total),
                rows => total += rows,
            }
            // Other processes only poll for the write lock, and must have a chance to find it free.
            std::thread::sleep(began.elapsed() / 2);
            progress(total, expected);
        }
    }

    /// Runs a migration of the program's schema, by any connection or process, with the triggers
    /// out of its way. They are put back with the same exclusions when `work` ends, even with an
    /// error or a panic. Each table that may have changed meanwhile gets a `TABLE.reset` event.
    ///
    /// If the process dies, [`Store::status`](crate::store::Store::status) has a problem until the
    /// next call of this or of [`mend`](Self::mend).
    ///
    /// ```
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute("CREATE TABLE users (name, fax)", []))?;
    /// # let journal = rowwatch::journal::Journal::open(&db)?;
    /// journal.track("users")?;
    /// journal.migrate(|| db.write(|tx| tx.execute("ALTER TABLE users DROP COLUMN fax", [])))?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    ///
    /// # Errors
    /// The closure's, and [`Error::MigrationUnderWay`].
    pub fn migrate<T, E: From<Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.store.with_triggers_lifted(work)
    }

    /// Writes anew the triggers that are missing or do not fit their tables, and appends a
    /// `TABLE.reset` for each. Unlike [`open`](Self::open), it also finishes a
    /// [migration](Self::migrate) that was killed.
    ///
    /// # Errors
    /// [`Error::MigrationUnderWay`].
    pub fn mend(&self) -> Result<()> {
        self.store.mend_alone().map(drop)
    }

    /// The columns that a table's events leave out.
    pub fn excluded_columns(&self, table: &str) -> Result<Vec<String>> {
        self.store.excluded_columns(table)
    }

    /// Removes the triggers, and tells whether the table was tracked.
    pub fn untrack(&self, table: &str) -> Result<bool> {
        self.store.write(|tx| self.untrack_in(tx, table))
    }

    /// [`untrack`](Self::untrack) inside the program's own transaction.
    pub fn untrack_in(&self, tx: impl OpenTransaction, table: &str) -> Result<bool> {
        self.store.untrack(tx, table)
    }

    /// The tables that are tracked, by name.
    pub fn tracked_tables(&self) -> Result<Vec<String>> {
        self.tables_where(true)
    }

    /// The program's other tables that could be, by name.
    pub fn untracked_tables(&self) -> Result<Vec<String>> {
        self.tables_where(false)
    }

    fn tables_where(&self, is_tracked: bool) -> Result<Vec<String>> {
        let tables = self.store.user_tables()?.into_iter();
        Ok(tables
            .filter(|it| it.1 == is_tracked)
            .map(|it| it.0)
            .collect())
    }
}
