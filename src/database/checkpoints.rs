//! When the writer's checkpoints run.
//!
//! Normally SQLite decides, and runs one straight after the commit that makes it due. That would
//! overwrite the old values of that very commit. While anyone wants values, the checkpoint therefore
//! waits for the next write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext};

use super::accounts::Accounts;
use super::breather::Breather;
use crate::error::Result;
use crate::sqlite::{WalFiles, set_autocheckpoint};
use crate::wal::{Head, Position};

/// After this many frames, the writer wakes the follower rather than leave it more to read.
const NUDGE_FRAMES: u32 = 32;

/// The most that the writer reads itself before a checkpoint, unless the log has grown long.
const BRIEF_FRAMES: u32 = 64;

pub(super) struct Checkpoints {
    /// The connection's `wal_autocheckpoint`. At zero the program sees to checkpoints itself.
    threshold: u32,
    pub may_have_changed: Arc<AtomicBool>,
    /// For each file, where its log stood at the last of these.
    marks: Vec<Marks>,
    breather: Arc<Breather>,
}

#[derive(Clone, Copy, Default)]
struct Marks {
    attempt: Position,
    nudge: Position,
    breather: Position,
}

impl Checkpoints {
    pub fn new(files: usize, may_have_changed: Arc<AtomicBool>, breather: &Arc<Breather>) -> Self {
        may_have_changed.store(true, Ordering::Relaxed);
        Self {
            threshold: 0,
            may_have_changed,
            marks: vec![Marks::default(); files],
            breather: Arc::clone(breather),
        }
    }

    pub fn sets_threshold(request: AuthContext<'_>) -> bool {
        matches!(request.action, AuthAction::Pragma { pragma_name, .. } if pragma_name.eq_ignore_ascii_case("wal_autocheckpoint"))
    }

    /// Runs a checkpoint that was put off, once the follower has read what it would overwrite.
    pub fn before_write(&mut self, conn: &Connection, accounts: &Accounts) {
        let threshold = self.threshold;
        for (index, (file, marks)) in accounts.files.iter().zip(&mut self.marks).enumerate() {
            let Some(Head {
                position, copied, ..
            }) = file.head
            else {
                continue;
            };
            let is_due = threshold > 0 && position.frames >= threshold && copied < position.frames;
            // While a reader holds a checkpoint back, it is not tried at each write.
            if !is_due
                || marks.attempt.frames_until(position) < threshold / 8
                || accounts.outside.sinks.present().is_empty()
            {
                continue;
            }
            let is_brief = accounts.outside.unread_frames(index, position) <= BRIEF_FRAMES;
            if is_brief || position.frames / 4 >= threshold {
                marks.attempt = position;
                accounts.outside.look();
                WalFiles::new(conn, &file.c_name).checkpoint();
            }
        }
    }

    pub fn commit(
        &mut self,
        conn: &Connection,
        accounts: Option<&Accounts>,
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if self.may_have_changed.swap(false, Ordering::Relaxed) {
            self.threshold =
                conn.pragma_query_value(None, "wal_autocheckpoint", |row| row.get(0))?;
        }
        if self.threshold == 0 || accounts.is_none_or(|it| it.outside.sinks.present().is_empty()) {
            return commit();
        }
        set_autocheckpoint(conn, 0);
        let outcome = commit();
        set_autocheckpoint(conn, self.threshold);
        outcome
    }

    pub fn after_write(&mut self, accounts: &Accounts) {
        let sinks = accounts.outside.sinks.present();
        let mut rings = sinks.iter().any(|sink| sink.is_waiting());
        for (file, marks) in accounts.files.iter().zip(&mut self.marks) {
            let Some(Head {
                position, copied, ..
            }) = file.head
            else {
                continue;
            };
            if !sinks.is_empty() && marks.nudge.frames_until(position) >= NUDGE_FRAMES {
                (marks.nudge, rings) = (position, true);
            }
            let overrun = position
                .frames
                .checked_div(self.threshold.saturating_mul(2))
                .unwrap_or(0);
            if overrun > 0
                && copied < position.frames
                && marks.breather.frames_until(position) >= self.threshold
            {
                marks.breather = position;
                self.breather.request(overrun);
            }
        }
        if rings {
            accounts.outside.alarm.ring();
        }
    }
}
