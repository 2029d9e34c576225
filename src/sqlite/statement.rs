//! What can be asked of a prepared statement that the program owns.

use std::ffi::c_int;
use std::marker::PhantomData;

use rusqlite::ffi;

use super::Text;

/// A statement's address. SQLite reuses it once the statement is finalized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StatementId(usize);

/// A prepared statement, for the length of one callback.
#[derive(Clone, Copy)]
pub(crate) struct Statement<'a>(*mut ffi::sqlite3_stmt, PhantomData<&'a ()>);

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

    /// The text with the bound values written in. `None` if it is too long.
    pub fn expanded_sql(self) -> Option<String> {
        // SAFETY: the statement is live. The string is ours, and is copied before it is freed.
        unsafe {
            let text = ffi::sqlite3_expanded_sql(self.0);
            let copy = (!text.is_null()).then(|| Text::new(text).lossy().into_owned());
            ffi::sqlite3_free(text.cast());
            copy
        }
    }

    pub fn writes(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { ffi::sqlite3_stmt_readonly(self.0) == 0 }
    }

    /// Whether it reads rows and does nothing else. `BEGIN` and its kin are read-only too, but give
    /// no rows.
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

    /// Whether it has returned a row and has not been stepped to its end.
    pub fn is_paused_on_a_row(self) -> bool {
        // SAFETY: the statement is live.
        self.is_running() && unsafe { ffi::sqlite3_data_count(self.0) } > 0
    }

    pub fn has_run(self) -> bool {
        self.runs() != 0
    }

    /// Each trigger that it has fired counts as a run too.
    pub fn runs(self) -> u32 {
        self.counter(ffi::SQLITE_STMTSTATUS_RUN).cast_unsigned()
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

    /// Ends a statement that is paused on a row, from inside its owner's own reset.
    pub fn reset(self) {
        if self.is_paused_on_a_row() {
            // SAFETY: the statement is live and paused on a row, so it is not executing.
            unsafe { ffi::sqlite3_reset(self.0) };
        }
    }

    pub(super) fn as_ptr(self) -> *mut ffi::sqlite3_stmt {
        self.0
    }

    fn counter(self, counter: c_int) -> c_int {
        // SAFETY: the statement is live, and the counter is only read.
        unsafe { ffi::sqlite3_stmt_status(self.0, counter, 0) }
    }
}
