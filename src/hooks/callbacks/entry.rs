//! The functions that SQLite calls. Each turns its pointers into safe values and passes them on.

use std::ffi::{CString, c_char, c_int, c_uint, c_void};
use std::sync::LazyLock;

use rusqlite::ffi;

use super::watched::Watched;
use crate::change::Op;
use crate::error::contain;
use crate::hooks::statement::Request;
use crate::hooks::transaction::Recorder;
use crate::sqlite::{Stage, Statement, Text};

/// The connection owns its state as client data of this name. Each copy of this crate in a program
/// may lay that state out differently, so the name holds an address that is unique to the copy.
pub(super) static CLIENT_DATA: LazyLock<CString> = LazyLock::new(|| {
    CString::new(format!("rowwatch at {:p}", &CLIENT_DATA)).expect("an address holds no NUL")
});

impl Watched {
    /// # Safety
    /// `data` is what `set_hooks` gave to the callback that is running.
    unsafe fn from_callback<'a>(data: *mut c_void) -> &'a Self {
        // SAFETY: the state outlives its hooks.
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
    let (watched, database, table) = unsafe {
        (
            Watched::from_callback(data),
            Text::new(database),
            Text::new(table),
        )
    };
    let op = match code {
        ffi::SQLITE_INSERT => Op::Insert,
        ffi::SQLITE_DELETE => Op::Delete,
        _ => Op::Update,
    };
    if !watched.takes_shortcut(|recorder, _| recorder.try_row(op, database, table, rowid)) {
        watched.on_row(op, database, table, rowid);
    }
}

pub(super) unsafe extern "C" fn on_commit(data: *mut c_void) -> c_int {
    // SAFETY: SQLite passes our data.
    let watched = unsafe { Watched::from_callback(data) };
    if watched.commit_guard.refuses_commit() {
        return 1;
    }
    if !watched.takes_shortcut(Recorder::try_commit) {
        watched.on_commit();
    }
    0
}

pub(super) unsafe extern "C" fn on_rollback(data: *mut c_void) {
    // SAFETY: SQLite passes our data.
    let watched = unsafe { Watched::from_callback(data) };
    watched.commit_guard.note_rollback();
    watched.missed_rollback.set(watched.is_running_own_sql());
    watched.record(|recorder, _| recorder.on_rollback());
}

pub(super) unsafe extern "C" fn on_trace(
    event: c_uint,
    data: *mut c_void,
    statement: *mut c_void,
    detail: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes our data and, for both events that we ask for, a live statement.
    let (watched, statement) = unsafe {
        (
            Watched::from_callback(data),
            Statement::new(statement.cast()),
        )
    };
    if watched.is_running_own_sql() {
        return 0;
    }
    if event == ffi::SQLITE_TRACE_STMT {
        // SAFETY: for this event the detail is the statement's text, or null if memory ran out.
        let text = unsafe { Text::new(detail.cast()) };
        if !statement.is_query()
            && !watched.takes_shortcut(|it, db| it.try_start(db, statement, text))
        {
            watched.on_statement_start(statement, text);
        }
        watched.chain.started(text);
        watched.db.pass_on_interrupt();
    } else if watched.takes_shortcut(|it, db| it.try_end(db, statement))
        || watched.on_statement_end(statement)
    {
        // SAFETY: for this event the detail points to the elapsed nanoseconds.
        let nanoseconds = unsafe { *detail.cast::<i64>() };
        watched.chain.finished(statement, nanoseconds.max(0) as u64);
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
    let (watched, request) = unsafe {
        let request = Request {
            code,
            first: Text::new(first),
            second: Text::new(second),
            database: Text::new(database),
            trigger: Text::new(trigger),
        };
        (Watched::from_callback(data), request)
    };
    let answer = contain(|| {
        watched.reports.borrow_mut().add(&watched.db, request);
        match watched.is_running_own_sql() {
            true if watched.db.may_compile() => ffi::SQLITE_OK,
            true => ffi::SQLITE_DENY,
            false => watched.chain.authorize(request),
        }
    });
    match answer {
        // IGNORE makes a trigger's delete-all go row by row, through the update hook. It would make
        // SQLite skip a DROP, but a trigger cannot hold one.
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
    let watched = unsafe {
        let data = ffi::sqlite3_get_clientdata(db, CLIENT_DATA.as_ptr());
        data.cast::<Watched>().as_ref()
    };
    let Some(watched) = watched else { return };
    watched
        .sentinel
        .set_enlisted(matches!(stage, Stage::Joined));
    if matches!(stage, Stage::Committed) {
        watched.record(|recorder, _| recorder.publish_if_committed());
    }
}
