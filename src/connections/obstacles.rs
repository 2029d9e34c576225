//! What stands in the way of sharing a file with other programs, and how to say so.

use std::path::Path;

use rusqlite::{ErrorCode, ffi};

use crate::error::Error;
#[cfg(unix)]
use crate::sqlite::foreign_file::{is_foreign, may_write};
use crate::sqlite::{has_side_files, side_files};

/// An error of SQLite's with our own words, since programs match on its kind and code.
pub(super) fn failure(code: impl Into<i32>, message: String) -> Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code.into()), Some(message)).into()
}

/// Names the cause of an error in opening `file`, where SQLite's message does not.
pub(super) fn explain(error: Error, file: &Path) -> Error {
    let Error::Sqlite(cause) = &error else {
        return error;
    };
    let (Some(cause), Ok(file)) = (cause.sqlite_error(), file.canonicalize()) else {
        return error;
    };
    let lacks_side_files = matches!(cause.code, ErrorCode::CannotOpen | ErrorCode::ReadOnly)
        && !has_side_files(&file)
        && !error.to_string().contains("on_connect_writer");
    let [log, index] = side_files(&file);
    let reason = match cause.code {
        #[cfg(unix)]
        _ if lacks_side_files && !file.parent().is_some_and(may_write) => format!(
            "WAL mode needs {log:?} and {index:?}, which cannot be created in that folder; \
             start a program that has the database open, or get permission to write there"
        ),
        #[cfg(unix)]
        _ if lacks_side_files && is_foreign(&file) => would_lock_out(&file),
        _ => return error,
    };
    failure(cause.extended_code, format!("{error}: {reason}"))
}

#[cfg(unix)]
pub(super) fn would_lock_out(file: &Path) -> String {
    let [log, index] = side_files(file);
    format!(
        "it belongs to another user, who could no longer write to it if we created {log:?} and \
         {index:?}; start the owner's program first, or run as the owner"
    )
}
