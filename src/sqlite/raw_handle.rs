//! A connection that another driver has opened.

use std::marker::PhantomData;

use rusqlite::{Connection, ffi};

use super::Db;

/// The `sqlite3` pointer of a connection that sqlx, diesel or another driver owns, for
/// [`Watcher::watch_raw`](crate::Watcher::watch_raw).
#[derive(Debug)]
pub struct RawHandle<'a>(*mut ffi::sqlite3, PhantomData<&'a mut Connection>);

impl RawHandle<'_> {
    /// Wraps the pointer. The driver goes on owning the connection, and closes it as before.
    ///
    /// # Safety
    /// `handle` is an open connection of the SQLite that this crate links. While the result
    /// lives, the connection stays open, nothing else uses it, and none of its callbacks is
    /// running. Once it is watched, only one thread at a time uses it.
    pub unsafe fn new(handle: *mut ffi::sqlite3) -> Self {
        Self(handle, PhantomData)
    }

    pub(crate) fn of(conn: &mut Connection) -> RawHandle<'_> {
        // SAFETY: the connection is open, and is borrowed exclusively while the result lives.
        unsafe { RawHandle::new(conn.handle()) }
    }

    pub(crate) fn with<T>(self, work: impl FnOnce(&Db) -> T) -> T {
        // SAFETY: by the contract of `new`, and `work` cannot keep the reference.
        work(&unsafe { Db::new(self.0) })
    }
}
