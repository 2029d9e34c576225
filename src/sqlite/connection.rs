//! What can be asked of a connection without running SQL.

use std::ffi::{CStr, CString, c_int};
use std::sync::atomic::AtomicPtr;
use std::{iter, ptr};

use rusqlite::hooks::{AuthContext, Authorization};
use rusqlite::{Connection, ffi};

use super::file::VfsFile;
use super::{Statement, StatementId, Text};

/// A connection, seen from inside its callbacks. It has no way to run SQL, which SQLite forbids in
/// the update, commit and rollback hooks.
pub(crate) struct Db {
    raw: *mut ffi::sqlite3,
}

/// Sets an authorizer that is also shown the connection.
pub(crate) fn set_authorizer(
    conn: &mut Connection,
    mut authorize: impl FnMut(&Db, AuthContext<'_>) -> Authorization + Send + 'static,
) -> rusqlite::Result<()> {
    // SAFETY: the pointer is only kept. An atomic one may go to another thread with the closure.
    let mut raw = AtomicPtr::new(unsafe { conn.handle() });
    conn.authorizer(Some(move |request: AuthContext<'_>| {
        // SAFETY: only the connection calls this, while it is open and on the thread that has it.
        authorize(&unsafe { Db::new(*raw.get_mut()) }, request)
    }))
}

impl Db {
    /// # Safety
    /// `raw` stays open while the result lives, and only the thread that has it uses the result.
    pub unsafe fn new(raw: *mut ffi::sqlite3) -> Self {
        Self { raw }
    }

    /// Lends the connection of a statement.
    pub fn of<T>(statement: Statement<'_>, work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: the statement is live, so its connection is open, and this thread has that.
        work(&unsafe { Self::new(ffi::sqlite3_db_handle(statement.as_ptr())) })
    }

    pub fn raw(&self) -> *mut ffi::sqlite3 {
        self.raw
    }

    pub fn is_autocommit(&self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_get_autocommit(self.raw) != 0 }
    }

    pub fn is_interrupted(&self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_is_interrupted(self.raw) != 0 }
    }

    pub fn interrupt(&self) {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_interrupt(self.raw) }
    }

    pub fn last_call_failed(&self) -> bool {
        // SAFETY: the connection is open.
        let code = unsafe { ffi::sqlite3_errcode(self.raw) };
        !matches!(code, ffi::SQLITE_OK | ffi::SQLITE_ROW | ffi::SQLITE_DONE)
    }

    /// Whether the last call gave the plain error with which SQLite rejects an unknown name.
    pub fn last_call_was_rejected(&self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_errcode(self.raw) & 0xff == ffi::SQLITE_ERROR }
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

    /// Gives `false` for a database that the open transaction has written under `journal_mode=OFF`.
    pub fn can_roll_back(&self, database: &str) -> bool {
        let Ok(database) = CString::new(database) else {
            return true;
        };
        let journal = self.file(&database, ffi::SQLITE_FCNTL_JOURNAL_POINTER);
        journal.is_some() || !self.is_writing(Some(&database))
    }

    /// Whether any connection holds the write lock of a file with a rollback journal, and so may
    /// keep readers out at any moment.
    pub fn is_reserved(&self, database: &str) -> bool {
        let database = CString::new(database).unwrap_or_default();
        let file = self.file(&database, ffi::SQLITE_FCNTL_FILE_POINTER);
        file.is_some_and(|it| it.is_reserved())
    }

    /// The file object that this control lends, if it is open.
    pub(super) fn file(&self, database: &CStr, control: c_int) -> Option<VfsFile<'_>> {
        let mut file: *mut ffi::sqlite3_file = ptr::null_mut();
        // SAFETY: the connection is open, and both controls that are used here write a pointer to
        // a file object, which stays until SQL runs.
        unsafe {
            ffi::sqlite3_file_control(self.raw, database.as_ptr(), control, (&raw mut file).cast());
            VfsFile::new(file)
        }
    }

    /// The names of `main`, `temp` and the attached databases.
    pub fn databases(&self) -> impl Iterator<Item = String> {
        (0..).map_while(|index| {
            // SAFETY: the connection is open, and the name is copied before any statement runs.
            let name = unsafe { Text::new(ffi::sqlite3_db_name(self.raw, index)) };
            (!name.is_null()).then(|| name.lossy().into_owned())
        })
    }

    /// Gives `false` for `temp` until something has used it.
    pub fn is_open(&self, database: &CStr) -> bool {
        // SAFETY: the connection is open, and the name is a C string.
        !unsafe { ffi::sqlite3_db_filename(self.raw, database.as_ptr()) }.is_null()
    }

    /// The version moves with each commit of this connection, and when it first sees another's
    /// commit. Asking takes no lock.
    #[inline]
    pub fn data_version(&self, database: &CStr) -> Option<u32> {
        let mut version: u32 = 0;
        let (control, out) = (ffi::SQLITE_FCNTL_DATA_VERSION, (&raw mut version).cast());
        // Null stands for `main`, and spares SQLite a search by name.
        let name = if database == c"main" {
            ptr::null()
        } else {
            database.as_ptr()
        };
        // SAFETY: the connection is open, and this control writes one `unsigned int` to `out`.
        let code = unsafe { ffi::sqlite3_file_control(self.raw, name, control, out) };
        (code == ffi::SQLITE_OK).then_some(version)
    }

    /// The connection's statements, newest first. Callers run no SQL while they iterate.
    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        self.statements_after(ptr::null_mut())
    }

    /// The newest finished statement that was created before this one.
    pub fn predecessor(&self, statement: Statement<'_>) -> Option<StatementId> {
        let mut older = self.statements_after(statement.as_ptr());
        older.find(|it| !it.sql().is_null()).map(Statement::id)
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
