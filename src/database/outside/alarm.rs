//! What the monitor's thread sleeps on.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::pace::Pace;

#[derive(Default)]
pub(in crate::database) struct Alarm {
    pub(super) state: Mutex<State>,
    pub(super) state_changed: Condvar,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` while nobody listens.
    pub pace: Option<Pace>,
    pub stopping: bool,
}

impl Alarm {
    /// Asks for a look at once.
    pub fn ring(&self) {
        if let Some(pace) = &mut self.state.lock().pace {
            pace.hurry(Instant::now());
        }
        self.state_changed.notify_one();
    }
}
