//! The files of a database in WAL mode, through a connection that has them open.

use std::ffi::{CStr, c_int};
use std::ptr;

use rusqlite::{Connection, ffi};

use super::Db;

/// Reading takes no lock, so the bytes may change at any moment.
pub(crate) struct WalFiles<'a> {
    db: Db,
    database: &'a CStr,
}

impl<'a> WalFiles<'a> {
    /// The connection must have read the database in WAL mode, because looking for the wal-index
    /// would otherwise create one.
    pub fn new(conn: &'a Connection, database: &'a CStr) -> Self {
        // SAFETY: the result borrows the connection, and cannot leave its thread.
        let db = unsafe { Db::new(conn.handle()) };
        Self { db, database }
    }

    pub fn read_database(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let file = self.db.file(self.database, ffi::SQLITE_FCNTL_FILE_POINTER);
        file.is_some_and(|it| it.read(offset, buffer))
    }

    pub fn read_log(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let file = self
            .db
            .file(self.database, ffi::SQLITE_FCNTL_JOURNAL_POINTER);
        file.is_some_and(|it| it.read(offset, buffer))
    }

    /// These 32-bit words of the wal-index, each read after the one before.
    pub fn index_words<const N: usize>(&self, words: [u8; N]) -> Option<[u32; N]> {
        let file = self.db.file(self.database, ffi::SQLITE_FCNTL_FILE_POINTER);
        file?.shared_words(words)
    }

    /// Copies what it can into the database file, and waits for nobody.
    pub fn checkpoint(&self) {
        let (name, mode, none) = (
            self.database.as_ptr(),
            ffi::SQLITE_CHECKPOINT_PASSIVE,
            ptr::null_mut(),
        );
        // SAFETY: the connection is open, and the name is a C string.
        unsafe { ffi::sqlite3_wal_checkpoint_v2(self.db.raw(), name, mode, none, none) };
    }
}

/// Sets the WAL size at which SQLite checkpoints, or turns that off with zero. It replaces any WAL
/// hook.
pub(crate) fn set_autocheckpoint(conn: &Connection, frames: u32) {
    // SAFETY: the connection is open.
    unsafe { ffi::sqlite3_wal_autocheckpoint(conn.handle(), frames as c_int) };
}

/// The pages that the connection has written to any of its files. It wraps round.
pub(crate) fn pages_written(conn: &Connection) -> c_int {
    let (mut count, mut unused) = (0, 0);
    let counter = ffi::SQLITE_DBSTATUS_CACHE_WRITE;
    // SAFETY: the connection is open, and the counter is only read.
    unsafe { ffi::sqlite3_db_status(conn.handle(), counter, &raw mut count, &raw mut unused, 0) };
    count
}

/// Whether anything has made the connection open its `temp` database.
pub(crate) fn has_temp(conn: &Connection) -> bool {
    // SAFETY: the handle is used only while `conn` is borrowed.
    unsafe { Db::new(conn.handle()) }.is_open(c"temp")
}
