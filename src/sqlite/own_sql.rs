//! The SQL that watching runs on the program's connection, and how it stays unnoticed.

use std::cell::Cell;
use std::ops::Deref;
use std::ptr;
use std::time::Duration;

use rusqlite::{Connection, Error, ErrorCode, Result, Row, ffi};

use super::{Db, Definition, Instruction, Listing, TableShape, Text, explain};

/// A connection that may run SQL. Only the trace callback is given one.
pub(crate) struct OwnSql {
    db: Db,
    /// This borrows the same handle as `db`.
    conn: Connection,
    /// Our SQL has met a cancellation that was meant for the program's.
    owes_interrupt: Cell<bool>,
    forbids_compiling: Cell<bool>,
}

impl OwnSql {
    /// # Safety
    /// As for [`Db::new`].
    pub unsafe fn new(raw: *mut ffi::sqlite3) -> Result<Self> {
        // SAFETY: the handle is open, and a borrowing `Connection` never closes it.
        let (db, conn) = unsafe { (Db::new(raw), Connection::from_handle(raw)?) };
        Ok(Self {
            db,
            conn,
            owes_interrupt: Cell::new(false),
            forbids_compiling: Cell::new(false),
        })
    }

    pub fn rows<T>(&self, sql: &str, read: impl Fn(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
        self.attempt(|| self.conn.prepare(sql)?.query_map([], &read)?.collect())
    }

    pub fn explain(&self, sql: &str) -> Result<Vec<Instruction>> {
        self.attempt(|| explain(&self.conn, sql))
    }

    pub fn listing(&self, database: &str) -> Result<Listing> {
        self.attempt(|| Listing::read(&self.conn, database))
    }

    pub fn shape(&self, listing: &Listing, table: &Definition) -> Result<TableShape> {
        self.attempt(|| TableShape::read(&self.conn, listing, table))
    }

    pub fn has_table(&self, database: &str, table: &str) -> Result<bool> {
        self.conn.table_exists(Some(database), table)
    }

    /// Compiles `sql` for the sake of the authorizer, and tells whether that worked.
    pub fn compile(&self, sql: Text<'_>) -> bool {
        let (raw, mut statement) = (self.raw(), ptr::null_mut());
        let compile = || {
            // SAFETY: the connection is open and `sql` is a C string. Finalizing null does nothing.
            let code = unsafe {
                let out = &raw mut statement;
                let code = ffi::sqlite3_prepare_v2(raw, sql.as_ptr(), -1, out, ptr::null_mut());
                ffi::sqlite3_finalize(statement);
                code
            };
            match code {
                ffi::SQLITE_OK => Ok(()),
                _ => Err(Error::SqliteFailure(ffi::Error::new(code), None)),
            }
        };
        self.attempt(compile).is_ok()
    }

    /// Runs a write, unless the schema proves stale. SQLite then restarts the program's statement
    /// too, which must find `changes()` as it was.
    pub fn write_if_current(&self, sql: &str) -> Result<()> {
        self.attempt(|| {
            let mut statement = self.conn.prepare(sql)?;
            self.forbids_compiling.set(true);
            let outcome = statement.raw_execute();
            self.forbids_compiling.set(false);
            outcome.map(drop)
        })
    }

    /// What the authorizer is to answer while our SQL runs.
    pub fn may_compile(&self) -> bool {
        !self.forbids_compiling.get()
    }

    /// Reads with no busy timeout, because another connection may have taken the lock since the
    /// commit. A busy handler of the program's own stays in place, since SQLite could not give it
    /// back.
    pub fn without_waiting<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let timeouts = self.rows("PRAGMA busy_timeout", |row| row.get::<_, u32>(0))?;
        let Some(&timeout @ 1..) = timeouts.first() else {
            return read();
        };
        self.conn.busy_timeout(Duration::ZERO)?;
        let outcome = read();
        let timeout = Duration::from_millis(timeout.into());
        self.conn.busy_timeout(timeout).and(outcome)
    }

    /// Cancels the statement that is starting, if our SQL was cancelled in its place.
    #[inline]
    pub fn pass_on_interrupt(&self) {
        if self.owes_interrupt.get() {
            self.owes_interrupt.set(false);
            self.interrupt();
        }
    }

    /// Runs our SQL, and tries once more if a progress handler cancels it. A handler that cancels
    /// both attempts will cancel the program's statement too. If it cancels only the first, that
    /// request is passed on as an interrupt.
    fn attempt<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let is_cancelled = |outcome: &Result<T>| {
            let code = outcome.as_ref().err().and_then(Error::sqlite_error_code);
            code == Some(ErrorCode::OperationInterrupted)
        };
        let was_in_transaction = !self.is_autocommit();
        let mut outcome = work();
        if is_cancelled(&outcome) && !self.is_interrupted() {
            outcome = work();
            self.owes_interrupt
                .update(|owed| owed || !is_cancelled(&outcome));
        }
        // The program must not go on as if its transaction were still open.
        if was_in_transaction && self.is_autocommit() {
            self.owes_interrupt.set(true);
        }
        outcome
    }
}

impl Deref for OwnSql {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}
