//! A virtual table without rows, whose only use is to hear that a commit has finished.
//!
//! Usually the trace callback follows a commit. When a statement commits as it is reset, the
//! callback comes first, and a virtual table's `xCommit` is the only thing that comes after.
//! The table is eponymous, so it is in no schema and nothing can drop it for good.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::{mem, ptr};

use rusqlite::{ErrorCode, ffi};

use super::{Db, OwnSql};

const NAME: &CStr = c"rowwatch_sentinel";

/// This statement deletes nothing, even if the program has a real table of this name.
const ENLIST: &str = "DELETE FROM main.rowwatch_sentinel WHERE 0";

/// Hears what becomes of the sentinel. It is given the connection, which is open.
pub(crate) type StageCallback = unsafe fn(*mut ffi::sqlite3, Stage);

pub(crate) struct Sentinel {
    callback: &'static StageCallback,
    registered: Cell<bool>,
    enlisted: Cell<bool>,
}

impl Sentinel {
    pub fn new(callback: &'static StageCallback) -> Self {
        Self {
            callback,
            registered: Cell::new(false),
            enlisted: Cell::new(false),
        }
    }

    pub fn is_enlisted(&self) -> bool {
        self.enlisted.get()
    }

    pub fn set_enlisted(&self, enlisted: bool) {
        self.enlisted.set(enlisted);
    }

    /// Joins the transaction, and tells whether that worked. The table counts as part of `main`,
    /// so this takes its write lock, and an interrupt meanwhile rolls the transaction back.
    ///
    /// If the lock is busy, SQLite does not call the busy handler again for the statement that is
    /// starting, so the program waits only once.
    pub fn enlist(&self, db: &OwnSql) -> bool {
        if self.is_enlisted() {
            return true;
        }
        // The program may have dropped the module since it was registered.
        let is_missing = || {
            let error = db.write_if_current(ENLIST).err();
            error.is_some_and(|it| it.sqlite_error_code() == Some(ErrorCode::Unknown))
        };
        if !self.registered.replace(true) || is_missing() {
            register(db, &raw const MODULE, self.callback);
            let _ = db.write_if_current(ENLIST);
        }
        self.is_enlisted()
    }

    pub fn unregister(db: &Db) {
        register(db, ptr::null(), ptr::null());
    }
}

fn register(db: &Db, module: *const ffi::sqlite3_module, callback: *const StageCallback) {
    let data = callback.cast_mut().cast();
    // SAFETY: the connection is open, and both pointers are static, or null to remove the module.
    unsafe { ffi::sqlite3_create_module_v2(db.raw(), NAME.as_ptr(), module, data, None) };
}

static MODULE: ffi::sqlite3_module = ffi::sqlite3_module {
    iVersion: 1,
    xConnect: Some(connect),
    xDisconnect: Some(disconnect),
    xBestIndex: Some(best_index),
    xOpen: Some(open),
    xClose: Some(close),
    xFilter: Some(filter),
    xEof: Some(is_at_end),
    xUpdate: Some(update),
    xBegin: Some(begin),
    xCommit: Some(commit),
    xRollback: Some(rollback),
    // SAFETY: the rest are optional function pointers, and SQLite needs none of them for a
    // cursor that starts at its end.
    ..unsafe { mem::zeroed() }
};

#[repr(C)]
struct Table {
    base: ffi::sqlite3_vtab,
    db: *mut ffi::sqlite3,
    callback: StageCallback,
}

unsafe extern "C" fn connect(
    db: *mut ffi::sqlite3,
    callback: *mut c_void,
    _: c_int,
    _: *const *const c_char,
    table: *mut *mut ffi::sqlite3_vtab,
    _: *mut *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes an open connection, the callback from `register`, and a place for the
    // table, whose base it expects zeroed. `disconnect` frees the box.
    unsafe {
        let code = ffi::sqlite3_declare_vtab(db, c"CREATE TABLE x(unused)".as_ptr());
        if code == ffi::SQLITE_OK {
            let (base, callback) = (mem::zeroed(), *callback.cast::<StageCallback>());
            *table = Box::into_raw(Box::new(Table { base, db, callback })).cast();
        }
        code
    }
}

unsafe extern "C" fn disconnect(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: this is the box from `connect`, which SQLite gives back once.
    drop(unsafe { Box::from_raw(table.cast::<Table>()) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn best_index(
    _: *mut ffi::sqlite3_vtab,
    info: *mut ffi::sqlite3_index_info,
) -> c_int {
    // A one-row delete opens no statement journal, which would make full-text tables flush.
    // SAFETY: SQLite passes a struct for this method to fill in.
    unsafe { (*info).idxFlags = ffi::SQLITE_INDEX_SCAN_UNIQUE };
    ffi::SQLITE_OK
}

unsafe extern "C" fn open(
    _: *mut ffi::sqlite3_vtab,
    cursor: *mut *mut ffi::sqlite3_vtab_cursor,
) -> c_int {
    let empty = ffi::sqlite3_vtab_cursor {
        pVtab: ptr::null_mut(),
    };
    // SAFETY: SQLite passes a place for the cursor. `close` frees the box.
    unsafe { *cursor = Box::into_raw(Box::new(empty)) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: this is the box from `open`, which SQLite gives back once.
    drop(unsafe { Box::from_raw(cursor) });
    ffi::SQLITE_OK
}

extern "C" fn filter(
    _: *mut ffi::sqlite3_vtab_cursor,
    _: c_int,
    _: *const c_char,
    _: c_int,
    _: *mut *mut ffi::sqlite3_value,
) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn is_at_end(_: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    1
}

extern "C" fn update(
    _: *mut ffi::sqlite3_vtab,
    _: c_int,
    _: *mut *mut ffi::sqlite3_value,
    _: *mut ffi::sqlite3_int64,
) -> c_int {
    ffi::SQLITE_READONLY
}

/// Where the sentinel stands in the connection's transaction.
pub(crate) enum Stage {
    Joined,
    Committed,
    RolledBack,
}

unsafe extern "C" fn begin(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: SQLite passes the table from `connect`.
    unsafe { announce(table, Stage::Joined) }
}

unsafe extern "C" fn commit(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: SQLite passes the table from `connect`.
    unsafe { announce(table, Stage::Committed) }
}

unsafe extern "C" fn rollback(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: SQLite passes the table from `connect`.
    unsafe { announce(table, Stage::RolledBack) }
}

/// # Safety
/// `table` came from `connect`, and SQLite is calling one of its methods.
unsafe fn announce(table: *mut ffi::sqlite3_vtab, stage: Stage) -> c_int {
    // SAFETY: the table is live, and so is the connection that is calling it.
    unsafe {
        let table = &*table.cast::<Table>();
        (table.callback)(table.db, stage);
    }
    ffi::SQLITE_OK
}
