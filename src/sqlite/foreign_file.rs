//! Keeps a look at another user's database from locking that user out.
//!
//! Whoever first reads an idle file in WAL mode creates its side files, with the file's own mode.
//! If that is a user who may not write to it, its owner cannot write to those, even afterwards.

use std::ffi::{CStr, CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use rusqlite::ffi;

use super::paths::{has_side_files, path_from, side_files};

const NAME: &CStr = c"unix-rowwatch";

/// The `W_OK` of `access`, which has this value on every Unix.
const WRITABLE: c_int = 2;

static UNIX: AtomicPtr<ffi::sqlite3_vfs> = AtomicPtr::new(std::ptr::null_mut());

unsafe extern "C" {
    safe fn geteuid() -> u32;
    fn access(path: *const c_char, mode: c_int) -> c_int;
}

pub(crate) fn may_write(path: &Path) -> bool {
    let path = CString::new(path.as_os_str().as_bytes()).unwrap_or_default();
    // SAFETY: the path is a C string.
    unsafe { access(path.as_ptr(), WRITABLE) == 0 }
}

/// Whether the file is another user's, and only for us to read.
pub(crate) fn is_foreign(file: &Path) -> bool {
    file.metadata().is_ok_and(|it| it.uid() != geteuid()) && !may_write(file)
}

/// Gives our own side files the database's group, through which its other users write.
pub(crate) fn share_side_files(file: &Path) {
    let Ok(database) = file.metadata() else {
        return;
    };
    for path in side_files(file)
        .iter()
        .filter(|_| database.uid() != geteuid())
    {
        // This fails for another user's file, and for a group that is not ours.
        let _ = lchown(path, None, Some(database.gid()));
    }
}

/// The side files of a foreign file that we have created. They hold nothing, since we cannot write.
pub(crate) fn stray_side_files(file: &Path) -> Vec<std::path::PathBuf> {
    let is_ours = |path: &std::path::PathBuf| path.metadata().is_ok_and(|it| it.uid() == geteuid());
    let has_commits = side_files(file)[0].metadata().is_ok_and(|it| it.len() > 0);
    let all = side_files(file)
        .into_iter()
        .filter(|_| is_foreign(file) && !has_commits);
    all.filter(is_ours).collect()
}

/// The name of a VFS that is SQLite's own, but does not create the side files of a foreign file.
/// Checking before the open would not do, since the owner may close or switch to WAL mode later.
pub(crate) fn careful_vfs() -> Option<&'static CStr> {
    static IS_REGISTERED: OnceLock<bool> = OnceLock::new();
    // SAFETY: SQLite's own VFS is static, and the copy is leaked, so both outlive every connection.
    let register = || unsafe {
        let unix = ffi::sqlite3_vfs_find(std::ptr::null());
        if unix
            .as_ref()
            .is_none_or(|it| CStr::from_ptr(it.zName) != c"unix")
        {
            return false;
        }
        UNIX.store(unix, Ordering::Release);
        let copy = ffi::sqlite3_vfs {
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            ..*unix
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(copy)), 0) == ffi::SQLITE_OK
    };
    IS_REGISTERED.get_or_init(register).then_some(NAME)
}

/// SQLite holds a shared lock by now, so side files that exist will stay.
unsafe extern "C" fn open(
    _: *mut ffi::sqlite3_vfs,
    name: *const c_char,
    file: *mut ffi::sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    let unix = UNIX.load(Ordering::Acquire);
    let would_lock_out = |log: &CStr| {
        let database = path_from(log.to_bytes().strip_suffix(b"-wal").unwrap_or_default());
        is_foreign(&database) && !has_side_files(&database)
    };
    // SAFETY: these are the arguments of `xOpen`, where a log always has a name. A file without
    // methods counts as closed.
    unsafe {
        let is_refused = flags & ffi::SQLITE_OPEN_WAL != 0 && would_lock_out(CStr::from_ptr(name));
        match (*unix).xOpen {
            Some(open) if !is_refused => open(unix, name, file, flags, granted),
            _ => {
                (*file).pMethods = std::ptr::null();
                ffi::SQLITE_CANTOPEN
            }
        }
    }
}
