//! A closure as a connection's trace callback, which rusqlite has only from 0.41 on.

use std::ffi::{CStr, c_int, c_uint, c_void};
use std::ptr;
use std::time::Duration;

use rusqlite::{Connection, Error, Result, ffi};

use super::{Statement, Text};
use crate::error::contain;

const CLIENT_DATA: &CStr = c"rowwatch tracer";

pub(crate) enum Traced<'a> {
    Started(Statement<'a>, Text<'a>),
    Finished(Statement<'a>, Duration),
}

/// Takes the trace callback until the connection closes. SQLite reads the clock for each statement
/// if `hears_ends` is set.
pub(crate) fn set_tracer<F: Fn(Traced<'_>) + Send + 'static>(
    conn: &mut Connection,
    hears_ends: bool,
    tracer: F,
) -> Result<()> {
    let ends = if hears_ends {
        ffi::SQLITE_TRACE_PROFILE
    } else {
        0
    };
    // SAFETY: the connection is open, and no callback is running, since we have it exclusively. It
    // takes the box, and calls `release` even if it fails.
    unsafe {
        let raw = conn.handle();
        let data = Box::into_raw(Box::new(Owned { raw, tracer })).cast();
        let code = ffi::sqlite3_set_clientdata(raw, CLIENT_DATA.as_ptr(), data, Some(release::<F>));
        if code != ffi::SQLITE_OK {
            return Err(Error::SqliteFailure(ffi::Error::new(code), None));
        }
        ffi::sqlite3_trace_v2(raw, ffi::SQLITE_TRACE_STMT | ends, Some(hear::<F>), data);
    }
    Ok(())
}

struct Owned<F> {
    raw: *mut ffi::sqlite3,
    tracer: F,
}

unsafe extern "C" fn hear<F: Fn(Traced<'_>)>(
    event: c_uint,
    data: *mut c_void,
    statement: *mut c_void,
    detail: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes our data and a live statement. The detail is the statement's text at
    // its start, and points to the elapsed nanoseconds at its end.
    let (owned, traced) = unsafe {
        let statement = Statement::new(statement.cast());
        let traced = match event {
            ffi::SQLITE_TRACE_STMT => Traced::Started(statement, Text::new(detail.cast())),
            _ => {
                let nanoseconds = (*detail.cast::<i64>()).max(0);
                Traced::Finished(statement, Duration::from_nanos(nanoseconds as u64))
            }
        };
        (&*data.cast::<Owned<F>>(), traced)
    };
    contain(|| (owned.tracer)(traced));
    0
}

unsafe extern "C" fn release<F>(data: *mut c_void) {
    // SAFETY: this is the box from `set_tracer`, which SQLite gives back once, before the
    // connection is closed.
    let owned = unsafe {
        let owned = Box::from_raw(data.cast::<Owned<F>>());
        ffi::sqlite3_trace_v2(owned.raw, 0, None, ptr::null_mut());
        owned
    };
    contain(|| drop(owned));
}
