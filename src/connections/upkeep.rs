//! Work that a higher layer wants done whenever the schema of `main` has changed.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use rusqlite::Connection;

use crate::error::Result;

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "store"), allow(dead_code))]
pub(crate) struct Upkeep {
    /// This only reads, so that the write lock is taken only if there is something to do.
    pub is_due: fn(&Connection) -> Result<bool>,
    pub run: fn(&Connection) -> Result<()>,
}

pub(super) struct SchemaUpkeep {
    pub upkeep: OnceLock<Upkeep>,
    /// The committed schema version that needs no more work.
    kept: AtomicI64,
    /// The last attempt failed, and that has been logged.
    is_failing: AtomicBool,
}

impl SchemaUpkeep {
    pub fn new() -> Self {
        Self {
            upkeep: OnceLock::new(),
            kept: AtomicI64::new(i64::MIN),
            is_failing: AtomicBool::new(false),
        }
    }

    pub fn kept(&self) -> i64 {
        self.kept.load(Ordering::Relaxed)
    }

    pub fn mark_kept(&self, version: i64) {
        self.kept.store(version, Ordering::Relaxed);
    }

    /// Inside a write, gives the version that is kept now. A failure must not fail the write, so
    /// the work stays due and the next write tries again.
    pub fn keep_up(&self, conn: &Connection, kept: i64) -> i64 {
        let Some(upkeep) = self.upkeep.get() else {
            return kept;
        };
        let version = || {
            conn.prepare_cached("PRAGMA schema_version")?
                .query_row([], |row| row.get(0))
        };
        if version() == Ok(kept) {
            return kept;
        }
        let outcome = (upkeep.run)(conn);
        let was_failing = self.is_failing.swap(outcome.is_err(), Ordering::Relaxed);
        if let Err(error) = &outcome
            && !was_failing
        {
            log::error!("cannot follow a change to the schema, and will try again: {error}");
        }
        outcome.ok().and(version().ok()).unwrap_or(kept)
    }
}
