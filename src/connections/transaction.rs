//! What the closures of `read`, `write` and `live` are given.

use std::ops::Deref;

use rusqlite::Connection;

/// An open transaction of a [`Database`](crate::Database). It derefs to a [`Connection`], and ends
/// when the closure returns.
#[derive(Debug)]
pub struct Transaction<'a>(pub(super) &'a Connection);

impl Deref for Transaction<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.0
    }
}

/// Rolls back whatever is open when it is dropped.
pub(super) struct RollbackGuard<'a>(pub &'a Connection);

impl Drop for RollbackGuard<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit()
            && let Err(error) = run(self.0, "ROLLBACK")
        {
            log::error!("cannot roll back: {error}");
        }
    }
}

pub(super) fn run(conn: &Connection, sql: &str) -> rusqlite::Result<()> {
    conn.prepare_cached(sql)?.raw_execute().map(drop)
}
