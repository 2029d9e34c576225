//! What stands in the way of sharing a file with other programs, and how to say so.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, ffi};

use crate::error::{Error, Result};
#[cfg(unix)]
use crate::sqlite::foreign_file::{is_foreign, may_write};
use crate::sqlite::{WalFiles, has_other_names, has_side_files, side_files};

const EXCLUSIVE_LOCKING: &str = "another program has locked it, and one that uses exclusive locking \
    (PRAGMA locking_mode = EXCLUSIVE) keeps every other out until it closes the file";

const OTHER_NAMES: &str = "it is a hard link or is mounted without its folder, so a program that has \
    it by another path has another WAL; use that program's path, or mount the whole folder";

/// A lock that lasts this long is worth a message, since the busy timeout may be much longer.
const BRIEF_LOCK: Duration = Duration::from_millis(250);

/// Looks at a file that is about to be opened, through a connection that is then thrown away.
pub(super) fn check(probe: &Connection, file: &Path, settings: &super::Settings) -> Result<()> {
    let is_locked = || {
        let version = probe.pragma_query_value(None, "schema_version", |_| Ok(()));
        version.is_err_and(|it| Error::from(it).is_busy())
    };
    // Closing it must not fold another program's log into the file before the set-up steps have run.
    probe.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    probe.busy_timeout(settings.busy_timeout.min(BRIEF_LOCK))?;
    // This byte of the header is 1 with a rollback journal, where the name does not matter.
    let mut version = [1];
    let is_read = WalFiles::new(probe, c"main").read_database(18, &mut version);
    if is_read && version != [1] && !has_side_files(file) && has_other_names(file) {
        // A writer may be the file's only user. It is not if it cannot have the file to itself.
        probe.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        if settings.read_only || is_locked() {
            return Err(failure(
                ffi::SQLITE_CANTOPEN,
                format!("cannot follow {file:?}: {OTHER_NAMES}"),
            ));
        }
        log::warn!("{file:?} must have no other user: {OTHER_NAMES}");
    } else if settings.busy_timeout > BRIEF_LOCK && is_locked() {
        log::warn!(
            "waiting up to {:?} for {file:?}: {EXCLUSIVE_LOCKING}",
            settings.busy_timeout
        );
    }
    Ok(())
}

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
        ErrorCode::DatabaseBusy => EXCLUSIVE_LOCKING.to_owned(),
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
