//! Lets the log start again although snapshots overlap.
//!
//! A checkpoint stops at the oldest open snapshot, and the log starts again only after one that
//! reached its end. Busy readers never leave such a moment. So when the log has grown long, new
//! snapshots wait for the open ones to end and for one checkpoint. The writer never waits for them.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use slab::Slab;

/// The longest wait of a plain read, and the age past which a snapshot is not waited for.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct SnapshotGate {
    state: Mutex<State>,
    state_changed: Condvar,
}

#[derive(Default)]
struct State {
    /// When each open snapshot began.
    open: Slab<Instant>,
    /// How many times the log is longer than it should get, or zero.
    overrun: u32,
    is_checkpointing: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// A live query gives way first, and waits longer as the log grows.
    Background,
    /// Someone is waiting for the answer.
    Foreground,
}

/// Counts as an open snapshot until it is dropped.
pub(super) struct Admission<'a>(&'a SnapshotGate, usize);

impl SnapshotGate {
    pub fn request(&self, overrun: u32) {
        if overrun > 0 {
            self.state.lock().overrun = overrun;
        }
    }

    pub fn admit(&self, urgency: Urgency, checkpoint: impl Fn()) -> Admission<'_> {
        let (mut state, arrived) = (self.state.lock(), Instant::now());
        while let Some(patience) = urgency.patience(state.overrun) {
            if state.open.is_empty() && !state.is_checkpointing {
                state.is_checkpointing = true;
                MutexGuard::unlocked(&mut state, &checkpoint);
                (state.is_checkpointing, state.overrun) = (false, 0);
                self.state_changed.notify_all();
                break;
            }
            let oldest = state
                .open
                .iter()
                .map(|(_, &began)| began)
                .fold(arrived, Instant::min);
            if self
                .state_changed
                .wait_until(&mut state, oldest + patience)
                .timed_out()
            {
                state.overrun = 0;
                self.state_changed.notify_all();
            }
        }
        Admission(self, state.open.insert(Instant::now()))
    }
}

impl Urgency {
    /// `None` if there is no reason to wait.
    fn patience(self, overrun: u32) -> Option<Duration> {
        match self {
            Self::Background => (overrun >= 1).then(|| PATIENCE * overrun),
            Self::Foreground => (overrun >= 2).then_some(PATIENCE),
        }
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.open.remove(self.1);
        if state.open.is_empty() {
            self.0.state_changed.notify_all();
        }
    }
}
