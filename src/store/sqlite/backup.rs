//! SQLite's online backup.

use std::path::Path;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, OpenFlags};

use crate::error::{Error, Result};
use crate::sqlite::page_size;

const PAGES_PER_STEP: i32 = 1024;

/// `from` is inside a read transaction, so that writers do not make the copy start over.
pub(super) fn copy(
    from: &Connection,
    to: &Path,
    progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
) -> Result<()> {
    let mut copy = Connection::open_with_flags(to, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    let page_size = page_size(from, "main")?;
    let backup = Backup::new(from, &mut copy)?;
    loop {
        let step = backup.step(PAGES_PER_STEP)?;
        let pages = backup.progress();
        let bytes = |pages: i32| pages as u64 * u64::from(page_size);
        progress(
            bytes(pages.pagecount - pages.remaining),
            Some(bytes(pages.pagecount)),
        )?;
        match step {
            StepResult::Done => break,
            StepResult::More => {}
            _ => return Err(Error::timeout("the backup's file")),
        }
    }
    drop(backup);

    // One file that any reader can open, without a WAL beside it.
    copy.pragma_update(None, "journal_mode", "DELETE")?;
    // The copy is to be faithful, even to a row that breaks a CHECK.
    copy.pragma_update(None, "ignore_check_constraints", true)?;
    let check = |sql| copy.query_row(sql, [], |row| row.get::<_, String>(0));
    // Each needs less of the program's own functions and collations than the one before.
    let walk = "SELECT iif(total(pagetype = 'corrupted'), 'a page is corrupt', 'ok') FROM dbstat";
    match check("PRAGMA integrity_check")
        .or_else(|_| check("PRAGMA quick_check"))
        .or_else(|_| check(walk))?
    {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(Error::damaged(format!(
            "the copy fails its check: {verdict}"
        ))),
    }
}
