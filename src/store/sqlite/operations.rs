//! The store's operations in SQLite's SQL.

use crate::error::Result;
use crate::store::Tx;
use crate::store::operations::Operations;
use crate::store::schema::FORMAT;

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
    &[include_str!("format_3.sql")],
];

/// A write holds the lock of the whole file, so there is no other lock to take.
pub(in crate::store) struct SqliteOperations;

impl Operations for SqliteOperations {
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
}
