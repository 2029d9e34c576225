//! SQLite's own file objects. Closing a descriptor of ours on a database would drop the locks of
//! the whole process, so files are only ever reached through these.

use rusqlite::ffi;

/// An open file of a connection. Its holder runs no SQL, which could close it.
#[derive(Clone, Copy)]
pub(crate) struct File<'a> {
    raw: *mut ffi::sqlite3_file,
    methods: &'a ffi::sqlite3_io_methods,
}

impl File<'_> {
    /// # Safety
    /// `raw` is null or a file object that outlives the result, on this thread's connection.
    pub(super) unsafe fn new(raw: *mut ffi::sqlite3_file) -> Option<Self> {
        // SAFETY: the object is live, and its methods are null exactly while it is closed.
        let methods = unsafe { raw.as_ref()?.pMethods.as_ref()? };
        Some(Self { raw, methods })
    }

    pub(super) fn is_reserved(self) -> bool {
        let mut is_reserved = 0;
        if let Some(check) = self.methods.xCheckReservedLock {
            // SAFETY: the file is open, and the method only writes its answer.
            unsafe { check(self.raw, &raw mut is_reserved) };
        }
        is_reserved != 0
    }
}
