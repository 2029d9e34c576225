//! The SQLite back end, on a [`Database`].

mod backup;
mod lock_file;
mod shape;
mod tracking;
mod triggers;

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use rusqlite::{CachedStatement, Connection, TransactionState};

use super::backend::{Access, Backend, Driver, Exclusive, sealed};
use super::sql::{Dialect, EachRow, Fields, Param, Row, Sql};
use super::transaction::Inner;
use super::{PoolInfo, Store, StoreTransaction, time};
use crate::database::Database;
use crate::error::{Error, Result};
use crate::watcher::Watcher;

impl Backend for Database {}

impl sealed::Sealed for Database {
    fn store(&self) -> Store {
        Store::on(Arc::new(self.clone()))
    }
}

impl Driver for Database {
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut StoreTransaction<'_>) -> bool,
    ) -> Result<()> {
        // `None` is the closure's own failure, which its caller has kept.
        let work = |tx: &crate::Transaction<'_>| {
            let is_done = work(&mut StoreTransaction(Inner::Sqlite(Sqlite(tx))));
            if is_done { Ok(()) } else { Err(None) }
        };
        let outcome: Result<(), Option<Error>> = match access {
            Access::Read | Access::Aside => self.read(work),
            Access::Write => self.write(work),
        };
        outcome.or_else(|error| error.map_or(Ok(()), Err))
    }

    fn watcher(&self) -> &Watcher {
        self.watcher()
    }

    fn follow_schema(&self) -> Result<()> {
        self.connections().keep_up_with_schema(tracking::UPKEEP)
    }

    fn exclusive(self: Arc<Self>, name: &str) -> Box<dyn Exclusive> {
        lock_file::exclusive(&self, name)
    }

    fn pool(&self) -> PoolInfo {
        let (usage, timeout) = self.connections().reader_usage();
        PoolInfo::new(usage, timeout)
    }

    fn back_up(
        &self,
        to: &Path,
        progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
    ) -> Result<()> {
        self.read(|tx| backup::copy(tx, to, progress))
    }

    fn owns(&self, file: &Path) -> bool {
        self.connections().files().has_part(file)
    }
}

pub(super) struct Sqlite<'a>(pub &'a Connection);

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
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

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
        Ok(self.0.execute_batch(sql)?)
    }

    fn now(&mut self) -> Result<i64> {
        Ok(time::stored(SystemTime::now()))
    }

    /// The write lock covers every name.
    fn lock(&mut self, _: &str) -> Result<()> {
        Ok(())
    }

    fn may_be_behind(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn track(&mut self, table: &str, excluded: Option<&[String]>) -> Result<()> {
        tracking::track(self.0, table, excluded)
    }

    fn untrack(&mut self, table: &str) -> Result<bool> {
        tracking::untrack(self.0, table)
    }

    fn stale_tables(&mut self) -> Result<Vec<String>> {
        tracking::stale(self.0)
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

/// Runs `work` under the write lock, and takes back all of it if it fails.
pub(super) fn in_savepoint<T>(
    conn: &Connection,
    work: impl FnOnce(&Connection) -> Result<T>,
) -> Result<T> {
    let run = |sql| conn.prepare_cached(sql)?.raw_execute();
    let is_outermost = conn.is_autocommit();
    run("SAVEPOINT rowwatch")?;
    let attempt = || {
        // A write that follows a read would fail at once instead of waiting for the lock.
        if conn.transaction_state(Some(c"main"))? != TransactionState::Write {
            run("DELETE FROM rowwatch_meta WHERE 0")?;
        }
        let value = work(conn)?;
        run("RELEASE rowwatch")?;
        Ok(value)
    };
    attempt().inspect_err(|_| {
        // Fails only if SQLite has rolled back the whole transaction.
        let undo = if is_outermost {
            "ROLLBACK"
        } else {
            "ROLLBACK TO rowwatch; RELEASE rowwatch"
        };
        let _ = conn.execute_batch(undo);
    })
}
