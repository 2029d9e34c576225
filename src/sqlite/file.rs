//! SQLite's own file objects. Closing a descriptor of ours on a database would drop the locks of
//! the whole process, so files are only ever reached through these.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use rusqlite::ffi;

/// The size of each region of a wal-index.
const REGION_BYTES: c_int = 32_768;

/// An open file of a connection. Its holder runs no SQL, which could close it.
#[derive(Clone, Copy)]
pub(crate) struct VfsFile<'a> {
    raw: *mut ffi::sqlite3_file,
    methods: &'a ffi::sqlite3_io_methods,
}

impl VfsFile<'_> {
    /// # Safety
    /// `raw` is null or a file object that outlives the result, on this thread's connection.
    pub(super) unsafe fn new(raw: *mut ffi::sqlite3_file) -> Option<Self> {
        // SAFETY: the object is live, and its methods are null exactly while it is closed.
        let methods = unsafe { raw.as_ref()?.pMethods.as_ref()? };
        Some(Self { raw, methods })
    }

    /// Fills `buffer`, or gives `false` for an error and for the end of the file.
    pub(super) fn read(self, offset: u64, buffer: &mut [u8]) -> bool {
        let (Some(read), Ok(length), Ok(offset)) = (
            self.methods.xRead,
            buffer.len().try_into(),
            offset.try_into(),
        ) else {
            return false;
        };
        // SAFETY: the file is open, and the buffer has that length.
        unsafe { read(self.raw, buffer.as_mut_ptr().cast(), length, offset) == ffi::SQLITE_OK }
    }

    /// These 32-bit words of the wal-index, each read after the one before.
    pub(super) fn shared_words<const N: usize>(self, words: [u8; N]) -> Option<[u32; N]> {
        let map = match self.methods.iVersion {
            // Version 1 of the file methods has no shared memory.
            ..2 => return None,
            _ => self.methods.xShmMap?,
        };
        let mut region = ptr::null_mut();
        // SAFETY: the file is open. This neither extends the index nor writes to it.
        let code = unsafe { map(self.raw, 0, REGION_BYTES, 0, &raw mut region) };
        if region.is_null() || !matches!(code, ffi::SQLITE_OK | ffi::SQLITE_READONLY) {
            return None;
        }
        Some(words.map(|word| {
            fence(Ordering::Acquire);
            // SAFETY: the region is aligned, longer than 256 words, and mapped while the file is
            // open. Others write to it meanwhile, and a relaxed load works on a read-only mapping.
            unsafe { AtomicU32::from_ptr(region.cast::<u32>().add(word.into())) }
                .load(Ordering::Relaxed)
        }))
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
