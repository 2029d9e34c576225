//! What a live query needs of the reader that it runs on: its statements, and a way to stop them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use rusqlite::hooks::{AuthAction, Authorization};
use rusqlite::{Connection, InterruptHandle};

use crate::sqlite::Statement;

/// Past this many distinct statements, a recording is incomplete.
const MAX_STATEMENTS: usize = 1000;

/// Past this many bytes of statements with their values, the values of the rest are unknown.
const MAX_EXPANDED_BYTES: usize = 1 << 20;

pub(crate) struct ReaderHandle {
    recording: Mutex<Option<Recording>>,
    interrupt: InterruptHandle,
    is_cancelled: AtomicBool,
    /// It stays set, since the statement that was compiled may be cached.
    hides_values: AtomicBool,
}

/// The statements that started, nested ones too: that is how a full-text table is seen to read its
/// content table.
#[derive(Default)]
pub(crate) struct Recording {
    /// By their text.
    pub statements: BTreeMap<String, Executions>,
    pub is_incomplete: bool,
    /// The program's authorizer has made a column or a function read as NULL on this reader.
    pub hides_values: bool,
    pub started: Option<Instant>,
    expanded_bytes: usize,
}

pub(crate) struct Executions {
    /// SQLite compiles a statement again to suit a bound value.
    pub was_recompiled: bool,
    /// The text with the bound values written in, for each set of them. `None` if some are unknown.
    pub expanded: Option<BTreeSet<String>>,
}

impl ReaderHandle {
    pub(super) fn new(conn: &Connection) -> Self {
        Self {
            recording: Mutex::new(None),
            interrupt: conn.get_interrupt_handle(),
            is_cancelled: AtomicBool::new(false),
            hides_values: AtomicBool::new(false),
        }
    }

    pub fn start_recording(&self) {
        *self.recording.lock() = Some(Recording {
            started: Some(Instant::now()),
            ..Recording::default()
        });
    }

    pub fn stop_recording(&self) -> Recording {
        Recording {
            hides_values: self.hides_values.load(Ordering::SeqCst),
            ..self.recording.lock().take().unwrap_or_default()
        }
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

    pub(super) fn note_answer(&self, action: AuthAction<'_>, answer: Authorization) {
        if let (AuthAction::Read { .. } | AuthAction::Function { .. }, Authorization::Ignore) =
            (action, answer)
        {
            self.hides_values.store(true, Ordering::SeqCst);
        }
    }

    pub(super) fn note_start(&self, statement: Statement<'_>) {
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
    fn add(&mut self, statement: Statement<'_>) {
        let sql = statement.sql().lossy();
        let has_room = self.statements.len() < MAX_STATEMENTS;
        let executions = match self.statements.get_mut(&*sql) {
            Some(known) => known,
            None if has_room => self
                .statements
                .entry(sql.into_owned())
                .or_insert(Executions {
                    was_recompiled: false,
                    expanded: cfg!(feature = "narrowing").then(BTreeSet::new),
                }),
            None => {
                self.is_incomplete = true;
                return;
            }
        };
        executions.was_recompiled |= statement.recompiles() > 0;
        executions.expanded = executions.expanded.take().and_then(|mut all| {
            let expanded = statement.expanded_sql()?;
            self.expanded_bytes += expanded.len();
            all.insert(expanded);
            (self.expanded_bytes <= MAX_EXPANDED_BYTES).then_some(all)
        });
    }
}
