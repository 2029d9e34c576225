//! What a live query needs of the reader that it runs on: its statements, and a way to stop them.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rusqlite::trace::StmtRef;
use rusqlite::{Connection, InterruptHandle, StatementStatus};

/// Past this many distinct statements, a recording is incomplete.
const MAX_STATEMENTS: usize = 1000;

pub(crate) struct Tap {
    recording: Mutex<Option<Recording>>,
    interrupt: InterruptHandle,
    is_cancelled: AtomicBool,
}

/// The statements that started, nested ones too: that is how a full-text table is seen to read its
/// content table.
#[derive(Default)]
pub(crate) struct Recording {
    /// Each text, and whether SQLite compiled it again, as it does to suit a bound value.
    pub statements: HashMap<String, bool>,
    pub is_incomplete: bool,
}

impl Tap {
    pub(super) fn new(conn: &Connection) -> Self {
        Self {
            recording: Mutex::new(None),
            interrupt: conn.get_interrupt_handle(),
            is_cancelled: AtomicBool::new(false),
        }
    }

    pub fn start_recording(&self) {
        *self.recording.lock() = Some(Recording::default());
    }

    pub fn stop_recording(&self) -> Recording {
        self.recording.lock().take().unwrap_or_default()
    }

    /// Fails the running statement and each later one, until the reader goes back to its pool.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::SeqCst);
        self.interrupt.interrupt();
    }

    pub(super) fn reset(&self) {
        self.is_cancelled.store(false, Ordering::SeqCst);
        self.recording.lock().take();
    }

    pub(super) fn note_start(&self, statement: &StmtRef<'_>) {
        // SQLite forgets an interrupt that comes between two statements.
        if self.is_cancelled.load(Ordering::SeqCst) {
            self.interrupt.interrupt();
        }
        if let Some(recording) = &mut *self.recording.lock() {
            recording.add(statement);
        }
    }
}

impl Recording {
    fn add(&mut self, statement: &StmtRef<'_>) {
        let sql = statement.sql();
        let is_recompiled = statement.get_status(StatementStatus::RePrepare) > 0;
        if let Some(was_recompiled) = self.statements.get_mut(&*sql) {
            *was_recompiled |= is_recompiled;
        } else if self.statements.len() < MAX_STATEMENTS {
            self.statements.insert(sql.into_owned(), is_recompiled);
        } else {
            self.is_incomplete = true;
        }
    }
}
