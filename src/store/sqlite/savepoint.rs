//! Makes several statements one, inside or outside a transaction.

use rusqlite::{Connection, TransactionState};

use crate::error::Result;

/// Runs `work` under the write lock, and takes back all of it if it fails.
pub(in crate::store) fn in_savepoint<T>(
    conn: &Connection,
    work: impl FnOnce(&Connection) -> Result<T>,
) -> Result<T> {
    let run = |sql| conn.prepare_cached(sql)?.raw_execute();
    let is_outermost = conn.is_autocommit();
    run("SAVEPOINT rowwatch")?;
    let attempt = || {
        // A write that follows a read would fail at once instead of waiting for the lock.
        if conn.transaction_state(Some(c"main"))? != TransactionState::Write {
            run("DELETE FROM rowwatch_meta WHERE 0")?;
        }
        let value = work(conn)?;
        run("RELEASE rowwatch")?;
        Ok(value)
    };
    attempt().inspect_err(|_| {
        // Fails only if SQLite has rolled back the whole transaction.
        let undo = if is_outermost {
            "ROLLBACK"
        } else {
            "ROLLBACK TO rowwatch; RELEASE rowwatch"
        };
        let _ = conn.execute_batch(undo);
    })
}
