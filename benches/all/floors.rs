//! Connections whose callbacks do nothing, which show what SQLite charges for calling them.
//!
//! They are set through the C interface, because rusqlite's wrappers do work of their own.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use rusqlite::{Connection, ffi};

/// Each floor has the callbacks of the one before it, and one more.
#[derive(Clone, Copy, PartialEq)]
pub enum Floor {
    Hooks,
    Starts,
    Ends,
    Authorizer,
}

impl Floor {
    pub const ALL: [Self; 4] = [Self::Hooks, Self::Starts, Self::Ends, Self::Authorizer];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hooks => "empty update and commit hooks",
            Self::Starts => "and an empty trace callback for STMT",
            Self::Ends => "and for PROFILE",
            Self::Authorizer => "and an empty authorizer",
        }
    }

    #[allow(unsafe_code)]
    pub fn set_on(self, conn: Connection) -> Connection {
        let events = match self {
            Self::Hooks => 0,
            Self::Starts => ffi::SQLITE_TRACE_STMT,
            _ => ffi::SQLITE_TRACE_STMT | ffi::SQLITE_TRACE_PROFILE,
        };
        // SAFETY: the connection is open, and the callbacks read none of their arguments.
        unsafe {
            let db = conn.handle();
            ffi::sqlite3_update_hook(db, Some(on_row), null_mut());
            ffi::sqlite3_commit_hook(db, Some(on_commit), null_mut());
            ffi::sqlite3_trace_v2(db, events, Some(on_trace), null_mut());
            if self == Self::Authorizer {
                ffi::sqlite3_set_authorizer(db, Some(on_authorize), null_mut());
            }
        }
        conn
    }
}

type Data = *mut c_void;
type Text = *const c_char;

extern "C" fn on_row(_: Data, _: c_int, _: Text, _: Text, _: i64) {}

extern "C" fn on_commit(_: Data) -> c_int {
    0
}

extern "C" fn on_trace(_: c_uint, _: Data, _: Data, _: Data) -> c_int {
    0
}

extern "C" fn on_authorize(_: Data, _: c_int, _: Text, _: Text, _: Text, _: Text) -> c_int {
    ffi::SQLITE_OK
}
