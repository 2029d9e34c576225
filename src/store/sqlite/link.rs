//! The store's SQL on a rusqlite connection.

use std::borrow::Cow;

use rusqlite::{CachedStatement, Connection};

use super::{records, snapshot, survey, tracking};
use crate::error::{Error, Result};
use crate::store::Problem;
use crate::store::sql::{EachRow, Fields, Param, Row, Sql};
use crate::store::tracker::{Amendment, Bookmark, Recording, Tracker};

pub(in crate::store) struct Sqlite<'a>(pub &'a Connection);

impl Sqlite<'_> {
    fn bound(&self, sql: &str, params: &[Param<'_>]) -> Result<CachedStatement<'_>> {
        let mut statement = self.0.prepare_cached(sql)?;
        for (index, param) in (1..).zip(params) {
            match param {
                Param::Int(int) => statement.raw_bind_parameter(index, int)?,
                Param::Text(text) => statement.raw_bind_parameter(index, text)?,
                Param::Texts(_) => return Err(Error::invalid("parameter", "SQLite has no arrays")),
            }
        }
        Ok(statement)
    }
}

impl Sql for Sqlite<'_> {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64> {
        Ok(self.bound(sql, params)?.raw_execute()? as u64)
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>], each: EachRow<'_>) -> Result<()> {
        let mut statement = self.bound(sql, params)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()?
            && each(&mut Fields::new(row))?.is_continue()
        {}
        Ok(())
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        // A connection can be set to refuse comments, and released scripts have some.
        if self.0.prepare("SELECT 1 -- allowed?").is_err() {
            let lines = sql.lines().filter(|it| !it.trim_start().starts_with("--"));
            return Ok(self.0.execute_batch(&Vec::from_iter(lines).join("\n"))?);
        }
        Ok(self.0.execute_batch(sql)?)
    }

    /// The path of the file, or a random number for a database that has none.
    fn identity(&mut self) -> Result<String> {
        let has_store = |name: &str| self.0.table_exists(Some(name), "rowwatch_meta");
        if let Some(path) = self.0.path().filter(|it| !it.is_empty())
            && has_store("main")?
        {
            return Ok(path.to_owned());
        }
        // The store may be in an attached database.
        let mut databases = self.0.prepare_cached("PRAGMA database_list")?;
        let mut databases = databases.query([])?;
        while let Some(row) = databases.next()? {
            let mut fields = Fields::new(row);
            let (_, name, file): (i64, String, String) =
                (fields.get()?, fields.get()?, fields.get()?);
            match has_store(&name)? {
                false => {}
                true if !file.is_empty() => return Ok(file),
                true => {
                    let mut select = self.0.prepare_cached("SELECT * FROM rowwatch_meta")?;
                    let number =
                        select.query_row([], |row| Ok(row.get("identity").unwrap_or(0_i64)))?;
                    return Ok(number.to_string());
                }
            }
        }
        Ok(String::new())
    }
}

impl Tracker for Sqlite<'_> {
    fn track(&mut self, table: &str, amendment: Amendment<'_>) -> Result<()> {
        tracking::track(self.0, table, amendment)
    }

    fn untrack(&mut self, table: &str) -> Result<bool> {
        tracking::untrack(self.0, table)
    }

    fn recording(&mut self, table: &str) -> Result<Option<Recording>> {
        Ok(records::get(self.0, table)?.map(|it| it.recording))
    }

    fn count_rows(&mut self, table: &str) -> Result<u64> {
        snapshot::count_rows(self.0, table)
    }

    fn snapshot_part(&mut self, table: &str, bookmark: &mut Bookmark) -> Result<u64> {
        snapshot::append_part(self.0, table, bookmark)
    }

    fn tracking_problems(&mut self) -> Result<Vec<Problem>> {
        tracking::problems(self.0)
    }

    fn tables_with_triggers(&mut self) -> Result<Vec<String>> {
        survey::tables_with_triggers(self.0)
    }

    fn user_tables(&mut self) -> Result<Vec<(String, bool)>> {
        tracking::user_tables(self.0)
    }
}

impl Row for rusqlite::Row<'_> {
    fn int(&self, column: usize) -> Result<Option<i64>> {
        Ok(self.get(column)?)
    }

    /// A tracked table may hold text that is not UTF-8.
    fn text(&self, column: usize) -> Result<Option<Cow<'_, str>>> {
        let bytes = self.get_ref(column)?.as_bytes_or_null();
        let lossy = |bytes| {
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from)
        };
        Ok(bytes.map_err(rusqlite::Error::from)?.map(lossy))
    }
}
