//! The store's operations in SQLite's SQL.

use std::time::SystemTime;

use super::events;
use crate::error::{Error, Result};
use crate::store::operations::{ErrorClass, Operations, Syntax};
use crate::store::schema::FORMAT;
use crate::store::sql::{Param, params};
use crate::store::tables::JOBS;
use crate::store::tables::events::{Content, Page, Selection};
use crate::store::{Tx, time};

/// Each leads from the format of its index to the next. A released one never changes.
const MIGRATIONS: [&[&str]; FORMAT as usize] = [
    &[
        include_str!("format_1_tables.sql"),
        include_str!("format_1.sql"),
    ],
    &[
        include_str!("format_2_tables.sql"),
        include_str!("format_2.sql"),
        include_str!("format_2_times.sql"),
        include_str!("format_2_new_jobs.sql"),
    ],
    &[
        include_str!("format_3.sql"),
        include_str!("format_3_finished_jobs.sql"),
    ],
];

/// A write holds the lock of the whole file, so there is no other lock to take.
pub(in crate::store) struct SqliteOperations;

impl Operations for SqliteOperations {
    fn syntax(&self) -> &'static Syntax {
        &Syntax {
            lock_rows: "",
            lock_free_rows: "",
            // SQLite compiles a statement anew each time a bare limit is bound.
            after_limit: " + 0",
            or_ignore: "ON CONFLICT DO NOTHING",
            or_update: |key, assignments| {
                format!("ON CONFLICT ({key}) DO UPDATE SET {assignments}")
            },
            among: |subquery| format!("IN ({subquery})"),
            quote: '"',
            key_index: |_| "",
        }
    }

    fn own_tables(&self, tx: &mut Tx<'_>) -> Result<Vec<String>> {
        let sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE 'rowwatch%'";
        tx.all(sql, &[], |fields| fields.get())
    }

    fn lock_schema(&self, _: &mut Tx<'_>) -> Result<()> {
        Ok(())
    }

    fn migrate(&self, tx: &mut Tx<'_>, from: u32) -> Result<()> {
        let mut scripts = MIGRATIONS[from as usize..].iter().copied().flatten();
        scripts.try_for_each(|it| tx.sql.script(it))
    }

    fn drop_own_objects(&self, tx: &mut Tx<'_>) -> Result<()> {
        tx.sql.script("DROP TABLE rowwatch_new_jobs")
    }

    fn location(&self, tx: &mut Tx<'_>) -> Result<String> {
        let sql =
            "SELECT iif(file = '', ':memory:', file) FROM pragma_database_list WHERE name = 'main'";
        tx.value(sql, &[])
    }

    fn size(&self, tx: &mut Tx<'_>) -> Result<u64> {
        tx.value(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
            &[],
        )
    }

    fn now(&self, _: &mut Tx<'_>) -> Result<i64> {
        Ok(time::stored(SystemTime::now()))
    }

    fn lock(&self, _: &mut Tx<'_>, _: &str) -> Result<()> {
        Ok(())
    }

    fn lock_member(&self, _: &mut Tx<'_>, _: &str, _: &str) -> Result<()> {
        Ok(())
    }

    fn await_member(&self, _: &mut Tx<'_>, _: &str, _: &str) -> Result<()> {
        Ok(())
    }

    fn unless_blocked(
        &self,
        tx: &mut Tx<'_>,
        work: &mut dyn FnMut(&mut Tx<'_>) -> Result<()>,
    ) -> Result<bool> {
        work(tx).map(|()| true)
    }

    fn may_be_behind(&self, _: &mut Tx<'_>) -> Result<bool> {
        Ok(false)
    }

    fn fail_to_serialize(&self, _: &mut Tx<'_>, cause: &'static str) -> Result<()> {
        let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_BUSY_SNAPSHOT);
        Err(Error::from(rusqlite::Error::SqliteFailure(
            code,
            Some(cause.into()),
        )))
    }

    fn take_journal(&self, _: &mut Tx<'_>) -> Result<()> {
        Ok(())
    }

    fn append(&self, tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
        events::append(tx, events)
    }

    fn stage(&self, tx: &mut Tx<'_>, event: &Content) -> Result<()> {
        events::append(tx, &[event]).map(drop)
    }

    fn select_events(&self, tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<Page> {
        selection.read(tx, selection.sql(tx, "*"))
    }

    fn span(&self, tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<(u64, u64)>> {
        events::span(tx, since, until)
    }

    fn delete_events(&self, tx: &mut Tx<'_>, condition: &str, params: &[Param<'_>]) -> Result<u64> {
        events::delete(tx, condition, params)
    }

    fn insert_with_id(
        &self,
        tx: &mut Tx<'_>,
        insert: &str,
        params: &[Param<'_>],
    ) -> Result<Option<u64>> {
        // For RETURNING, SQLite would set up a temporary table.
        match tx.execute(insert, params)? {
            0 => Ok(None),
            _ => tx.value("SELECT last_insert_rowid()", &[]),
        }
    }

    fn last_job_id(&self, tx: &mut Tx<'_>) -> Result<u64> {
        tx.value(
            "SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'rowwatch_jobs'",
            &[],
        )
    }

    fn resume_after_load(&self, tx: &mut Tx<'_>, _: u64, last_job_id: u64) -> Result<()> {
        let last = last_job_id.max(self.last_job_id(tx)?);
        tx.execute(
            "DELETE FROM sqlite_sequence WHERE name = 'rowwatch_jobs'",
            &[],
        )?;
        let sql = "INSERT INTO sqlite_sequence VALUES ('rowwatch_jobs', ?1)";
        tx.execute(sql, params![last]).map(drop)
    }

    /// The hooks do not tell which queue a commit concerns.
    fn announcements_of_queue(&self, _: &str) -> Vec<String> {
        JOBS.iter().map(|&it| it.to_owned()).collect()
    }

    fn classify(&self, error: &Error) -> Option<ErrorClass> {
        let Error::Sqlite(error) = error else {
            return None;
        };
        match error.sqlite_error_code()? {
            rusqlite::ErrorCode::DatabaseBusy => Some(ErrorClass::Temporary),
            rusqlite::ErrorCode::DiskFull => Some(ErrorClass::DiskFull),
            _ => None,
        }
    }
}
