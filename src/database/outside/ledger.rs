//! What the local writer and the follower share, so that each commit is reported once and in order.
//!
//! The writer begins only when every outside commit has been published. So up to one position in
//! each log, a commit is published or local. Past it, commits are others', unless the writer is at
//! work.

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::known::KnownTables;
use crate::wal::Position;

pub(in crate::database) struct Ledger {
    state: Mutex<State>,
    settled: Condvar,
}

pub(in crate::database) struct State {
    pub phase: Phase,
    /// In the order of the database's files.
    pub accounts: Vec<Account>,
    /// Set by each local commit, for the follower to take.
    pub was_written: bool,
}

#[derive(Default)]
pub(in crate::database) struct Account {
    /// `None` for a file whose log cannot be read.
    pub position: Option<Position>,
    /// After a local commit has changed the schema, for the follower to take.
    pub new_tables: Option<KnownTables>,
}

/// What the local writer is doing.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::database) enum Phase {
    Away,
    /// It runs the program's code, for however long that takes.
    Writing,
    /// It will settle its accounts in a moment.
    Committing,
}

impl Ledger {
    pub(super) fn new(files: usize) -> Self {
        let state = State {
            phase: Phase::Away,
            accounts: (0..files).map(|_| Account::default()).collect(),
            was_written: false,
        };
        Self {
            state: Mutex::new(state),
            settled: Condvar::new(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state.lock().phase = phase;
        self.settled.notify_all();
    }

    /// Waits until the writer has accounted for its commits up to `heads`. It gives up on one that
    /// is lent out for long.
    #[cfg(feature = "narrowing")]
    pub(super) fn wait_until_settled(&self, heads: &[Option<Position>]) -> bool {
        const PATIENCE: std::time::Duration = std::time::Duration::from_millis(50);
        let is_behind = |(account, head): (&Account, &Option<Position>)| {
            account
                .position
                .is_some_and(|at| head.is_none_or(|head| at.is_before(head)))
        };
        let is_unsettled = |state: &mut State| {
            state.phase != Phase::Away && state.accounts.iter().zip(heads).any(is_behind)
        };
        !self
            .settled
            .wait_while_for(&mut self.state.lock(), is_unsettled, PATIENCE)
            .timed_out()
    }
}
