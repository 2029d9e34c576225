//! The functions that SQLite calls. Each turns its pointers into safe values and passes them on.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use rusqlite::ffi;

use super::capture::Capture;
use crate::capture::statement::Request;
use crate::change::Op;
use crate::error::contain;
use crate::sqlite::{Stage, Statement, Text};

/// The connection owns its capture as client data of this name. The version keeps two copies of
/// this crate in one program from reading each other's.
pub(super) const CLIENT_DATA: &CStr = match CStr::from_bytes_with_nul(
    concat!("rowwatch ", env!("CARGO_PKG_VERSION"), "\0").as_bytes(),
) {
    Ok(name) => name,
    Err(_) => panic!("the version holds no NUL"),
};

impl Capture {
    /// # Safety
    /// `data` is what `set_hooks` gave to the callback that is running.
    unsafe fn from_callback<'a>(data: *mut c_void) -> &'a Self {
        // SAFETY: the capture outlives its hooks.
        unsafe { &*data.cast::<Self>() }
    }
}

pub(super) unsafe extern "C" fn on_row(
    data: *mut c_void,
    code: c_int,
    database: *const c_char,
    table: *const c_char,
    rowid: i64,
) {
    // SAFETY: SQLite passes our data, and two names that last for the call.
    let (capture, database, table) = unsafe {
        (
            Capture::from_callback(data),
            Text::new(database),
            Text::new(table),
        )
    };
    let op = match code {
        ffi::SQLITE_INSERT => Op::Insert,
        ffi::SQLITE_DELETE => Op::Delete,
        _ => Op::Update,
    };
    if !capture.takes_shortcut(|recorder, _| recorder.try_row(op, database, table, rowid)) {
        capture.on_row(op, database, table, rowid);
    }
}

pub(super) unsafe extern "C" fn on_commit(data: *mut c_void) -> c_int {
    // SAFETY: SQLite passes our data.
    let capture = unsafe { Capture::from_callback(data) };
    if capture.custody.refuses_commit() {
        return 1;
    }
    capture.record(|recorder, db| recorder.on_commit(db));
    0
}

pub(super) unsafe extern "C" fn on_rollback(data: *mut c_void) {
    // SAFETY: SQLite passes our data.
    let capture = unsafe { Capture::from_callback(data) };
    capture.custody.note_rollback();
    capture.missed_rollback.set(capture.is_running_own_sql());
    capture.record(|recorder, _| recorder.on_rollback());
}

pub(super) unsafe extern "C" fn on_trace(
    event: c_uint,
    data: *mut c_void,
    statement: *mut c_void,
    detail: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes our data and, for both events that we ask for, a live statement.
    let (capture, statement) = unsafe {
        (
            Capture::from_callback(data),
            Statement::new(statement.cast()),
        )
    };
    if capture.is_running_own_sql() {
        return 0;
    }
    if event == ffi::SQLITE_TRACE_STMT {
        // SAFETY: for this event the detail is the statement's text, or null if memory ran out.
        let text = unsafe { Text::new(detail.cast()) };
        if !statement.is_query() && !capture.takes_shortcut(|it, _| it.try_start(statement)) {
            capture.on_statement_start(statement, text);
        }
        capture.chain.started(text);
        capture.db.pass_on_interrupt();
    } else if capture.takes_shortcut(|it, db| it.try_end(db, statement))
        || capture.on_statement_end(statement)
    {
        // SAFETY: for this event the detail points to the elapsed nanoseconds.
        let nanoseconds = unsafe { *detail.cast::<i64>() };
        capture.chain.finished(statement, nanoseconds.max(0) as u64);
    }
    0
}

pub(super) unsafe extern "C" fn on_authorize(
    data: *mut c_void,
    code: c_int,
    first: *const c_char,
    second: *const c_char,
    database: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: SQLite passes our data, and names that are null or last for the call.
    let (capture, request) = unsafe {
        let request = Request {
            code,
            first: Text::new(first),
            second: Text::new(second),
            database: Text::new(database),
            trigger: Text::new(trigger),
        };
        (Capture::from_callback(data), request)
    };
    let answer = contain(|| {
        capture.reports.borrow_mut().add(&capture.db, request);
        match capture.is_running_own_sql() {
            true if capture.db.may_compile() => ffi::SQLITE_OK,
            true => ffi::SQLITE_DENY,
            false => capture.chain.authorize(request),
        }
    });
    match answer {
        // IGNORE makes a trigger's delete-all go row by row, through the update hook. A DROP
        // asks the same question and would be skipped, but a trigger cannot hold one.
        Some(ffi::SQLITE_OK) if code == ffi::SQLITE_DELETE && !trigger.is_null() => {
            ffi::SQLITE_IGNORE
        }
        Some(answer) => answer,
        None => ffi::SQLITE_DENY,
    }
}

/// # Safety
/// `db` is open, and SQLite is calling the sentinel on it.
pub(super) unsafe fn on_sentinel(db: *mut ffi::sqlite3, stage: Stage) {
    // SAFETY: the connection is open, and only `attach` stores client data of this name.
    let capture = unsafe {
        let data = ffi::sqlite3_get_clientdata(db, CLIENT_DATA.as_ptr());
        data.cast::<Capture>().as_ref()
    };
    let Some(capture) = capture else { return };
    capture
        .sentinel
        .set_enlisted(matches!(stage, Stage::Joined));
    if matches!(stage, Stage::Committed) {
        capture.record(|recorder, _| recorder.publish_if_committed());
    }
}
