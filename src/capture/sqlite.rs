//! Safe views of the pointers that SQLite passes to callbacks.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_int};
use std::marker::PhantomData;
use std::{iter, ptr};

use rusqlite::{Connection, ffi};

/// A C string that is measured only when someone reads it.
#[derive(Clone, Copy)]
pub(super) struct Text<'a>(*const c_char, PhantomData<&'a CStr>);

impl<'a> Text<'a> {
    /// # Safety
    /// `text` is null or a C string that lives for `'a`.
    pub unsafe fn new(text: *const c_char) -> Self {
        Self(text, PhantomData)
    }

    pub fn address(self) -> usize {
        self.0.addr()
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// Empty if the pointer is null.
    pub fn bytes(self) -> &'a [u8] {
        if self.is_null() {
            return &[];
        }
        // SAFETY: not null, so a live C string by the contract of `new`.
        unsafe { CStr::from_ptr(self.0) }.to_bytes()
    }

    pub fn lossy(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes())
    }
}

/// A statement's address. SQLite reuses it once the statement is finalized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StatementId(usize);

/// A prepared statement, for the length of one callback.
#[derive(Clone, Copy)]
pub(super) struct Statement<'a>(*mut ffi::sqlite3_stmt, PhantomData<&'a ()>);

impl<'a> Statement<'a> {
    /// # Safety
    /// `statement` is not finalized during `'a`, and this thread has its connection.
    pub unsafe fn new(statement: *mut ffi::sqlite3_stmt) -> Self {
        Self(statement, PhantomData)
    }

    pub fn id(self) -> StatementId {
        StatementId(self.0.addr())
    }

    /// Null for a blob handle, and for a statement that is still being compiled.
    pub fn sql(self) -> Text<'a> {
        // SAFETY: the statement is live, and keeps its text even when it is recompiled.
        unsafe { Text::new(ffi::sqlite3_sql(self.0)) }
    }

    pub fn writes(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { ffi::sqlite3_stmt_readonly(self.0) == 0 }
    }

    /// Reads rows and does nothing else. `BEGIN` and its kin are read-only too, but give no rows.
    pub fn is_query(self) -> bool {
        !self.writes() && self.has_columns()
    }

    pub fn has_columns(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { ffi::sqlite3_column_count(self.0) > 0 }
    }

    pub fn is_running(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { ffi::sqlite3_stmt_busy(self.0) != 0 }
    }

    /// Has returned a row and has not been stepped to its end.
    pub fn is_paused_on_a_row(self) -> bool {
        // SAFETY: the statement is live.
        self.is_running() && unsafe { ffi::sqlite3_data_count(self.0) } > 0
    }

    pub fn has_run(self) -> bool {
        self.counter(ffi::SQLITE_STMTSTATUS_RUN) != 0
    }

    pub fn recompiles(self) -> c_int {
        self.counter(ffi::SQLITE_STMTSTATUS_REPREPARE)
    }

    pub fn instructions_run(self) -> c_int {
        self.counter(ffi::SQLITE_STMTSTATUS_VM_STEP)
    }

    /// Discards the remaining rows. An error stays on the statement, for its owner to see.
    pub fn step_to_end(self) {
        // SAFETY: the statement is live and paused on a row, so it is not executing.
        while self.is_paused_on_a_row() && unsafe { ffi::sqlite3_step(self.0) } == ffi::SQLITE_ROW {
        }
    }

    /// The newest finished statement that was created before this one.
    pub fn predecessor(self, db: &'a Db) -> Option<StatementId> {
        let mut older = db.statements_after(self.0);
        older.find(|it| !it.sql().is_null()).map(Statement::id)
    }

    fn counter(self, counter: c_int) -> c_int {
        // SAFETY: the statement is live, and the counter is only read.
        unsafe { ffi::sqlite3_stmt_status(self.0, counter, 0) }
    }
}

/// The watched connection, seen from inside its callbacks.
pub(super) struct Db {
    raw: *mut ffi::sqlite3,
    /// Borrows the same handle, for the few queries that capture makes itself.
    pub conn: Connection,
}

impl Db {
    /// # Safety
    /// `raw` stays open while the result lives, and only the thread that has it uses the result.
    pub unsafe fn new(raw: *mut ffi::sqlite3) -> rusqlite::Result<Self> {
        // SAFETY: the handle is open, and a borrowing `Connection` never closes it.
        let conn = unsafe { Connection::from_handle(raw) }?;
        Ok(Self { raw, conn })
    }

    pub fn raw(&self) -> *mut ffi::sqlite3 {
        self.raw
    }

    pub fn is_autocommit(&self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_get_autocommit(self.raw) != 0 }
    }

    pub fn is_interrupted(&self) -> bool {
        self.conn.is_interrupted()
    }

    pub fn last_call_failed(&self) -> bool {
        // SAFETY: the connection is open.
        let code = unsafe { ffi::sqlite3_errcode(self.raw) };
        !matches!(code, ffi::SQLITE_OK | ffi::SQLITE_ROW | ffi::SQLITE_DONE)
    }

    pub fn changes(&self) -> i64 {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_changes64(self.raw) }
    }

    pub fn total_changes(&self) -> i64 {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_total_changes64(self.raw) }
    }

    /// Whether the connection holds the write lock of this database, or of any for `None`.
    pub fn is_writing(&self, database: Option<&CStr>) -> bool {
        let database = database.map_or(ptr::null(), CStr::as_ptr);
        // SAFETY: the connection is open, and the name is null or a C string.
        unsafe { ffi::sqlite3_txn_state(self.raw, database) == ffi::SQLITE_TXN_WRITE }
    }

    /// False under `journal_mode=OFF`, for a database that the open transaction has written.
    pub fn can_roll_back(&self, database: &str) -> bool {
        let Ok(database) = CString::new(database) else {
            return true;
        };
        let mut journal: *mut ffi::sqlite3_file = ptr::null_mut();
        let (control, out) = (ffi::SQLITE_FCNTL_JOURNAL_POINTER, (&raw mut journal).cast());
        // SAFETY: the connection is open, and this control writes to `out` a pointer to a file
        // object that lives as long as the database is attached.
        let is_closed = unsafe {
            ffi::sqlite3_file_control(self.raw, database.as_ptr(), control, out);
            journal.as_ref().is_some_and(|it| it.pMethods.is_null())
        };
        !(is_closed && self.is_writing(Some(&database)))
    }

    /// The names of `main`, `temp` and the attached databases.
    pub fn databases(&self) -> impl Iterator<Item = String> {
        (0..).map_while(|index| self.conn.db_name(index).ok())
    }

    /// False for `temp` until something has used it.
    pub fn is_open(&self, database: &CStr) -> bool {
        // SAFETY: the connection is open, and the name is a C string.
        !unsafe { ffi::sqlite3_db_filename(self.raw, database.as_ptr()) }.is_null()
    }

    /// Moves with each commit of this connection, and when it first sees another's. Takes no lock.
    pub fn data_version(&self, database: &CStr) -> Option<u32> {
        let mut version: u32 = 0;
        let (control, out) = (ffi::SQLITE_FCNTL_DATA_VERSION, (&raw mut version).cast());
        // SAFETY: the connection is open, and this control writes one `unsigned int` to `out`.
        let code = unsafe { ffi::sqlite3_file_control(self.raw, database.as_ptr(), control, out) };
        (code == ffi::SQLITE_OK).then_some(version)
    }

    /// Compiles `sql` for the sake of the authorizer, and tells whether that worked.
    pub fn compile(&self, sql: Text<'_>) -> bool {
        let mut statement = ptr::null_mut();
        // SAFETY: the connection is open and `sql` is a C string. Finalizing null does nothing.
        unsafe {
            let code =
                ffi::sqlite3_prepare_v2(self.raw, sql.0, -1, &raw mut statement, ptr::null_mut());
            ffi::sqlite3_finalize(statement);
            code == ffi::SQLITE_OK
        }
    }

    /// The connection's statements, newest first. Callers run no SQL while they iterate.
    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        self.statements_after(ptr::null_mut())
    }

    fn statements_after(
        &self,
        mut current: *mut ffi::sqlite3_stmt,
    ) -> impl Iterator<Item = Statement<'_>> {
        iter::from_fn(move || {
            // SAFETY: `current` is null or a live statement of this open connection. The program
            // cannot finalize one while its thread is inside a callback.
            unsafe {
                current = ffi::sqlite3_next_stmt(self.raw, current);
                (!current.is_null()).then(|| Statement::new(current))
            }
        })
        .fuse()
    }
}

impl<'a> From<&'a CStr> for Text<'a> {
    fn from(text: &'a CStr) -> Self {
        Self(text.as_ptr(), PhantomData)
    }
}
