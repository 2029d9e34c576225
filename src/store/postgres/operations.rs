//! The store's operations in PostgreSQL's SQL.

use super::placement;
use crate::error::Result;
use crate::store::Tx;
use crate::store::operations::Operations;
use crate::store::schema::FORMAT;

/// Each leads from the format of its index to the next. A released one never changes. An ORM that
/// drops the tables leaves the functions and the sequence, so each script must work over those.
const MIGRATIONS: [&[&str]; FORMAT as usize] = [
    &[
        include_str!("format_1_tables.sql"),
        include_str!("format_1.sql"),
    ],
    &[
        include_str!("format_2_tables.sql"),
        include_str!("format_2.sql"),
        include_str!("format_2_numbering.sql"),
        include_str!("format_2_tracking.sql"),
        include_str!("format_2_new_jobs.sql"),
    ],
    &[include_str!("format_3.sql")],
];

pub(in crate::store) struct PostgresOperations;

impl Operations for PostgresOperations {
    fn own_tables(&self, tx: &mut Tx<'_>) -> Result<Vec<String>> {
        // Not `to_regclass`, whose cache may not know of a table created while we waited.
        let sql = "SELECT tablename::text FROM pg_tables \
                   WHERE tablename LIKE 'rowwatch%' AND schemaname = ANY (current_schemas(false))";
        tx.all(sql, &[], |fields| fields.get())
    }

    fn lock_schema(&self, tx: &mut Tx<'_>) -> Result<()> {
        let sql = "SELECT pg_advisory_xact_lock(hashtextextended('rowwatch migration', 0))";
        tx.execute(sql, &[]).map(drop)
    }

    fn migrate(&self, tx: &mut Tx<'_>, from: u32) -> Result<()> {
        placement::prepare_migration(tx, from)?;
        let mut scripts = MIGRATIONS[from as usize..].iter().copied().flatten();
        scripts.try_for_each(|it| tx.sql.script(it))
    }

    fn drop_own_objects(&self, tx: &mut Tx<'_>) -> Result<()> {
        placement::drop_own_objects(tx)
    }

    fn location(&self, tx: &mut Tx<'_>) -> Result<String> {
        placement::location(tx)
    }

    fn size(&self, tx: &mut Tx<'_>) -> Result<u64> {
        tx.value("SELECT pg_database_size(current_database())", &[])
    }
}
