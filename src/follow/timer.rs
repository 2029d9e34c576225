//! What the monitor's thread sleeps on between looks.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::pace::Pace;

#[derive(Default)]
pub(super) struct Timer {
    state: Mutex<State>,
    state_changed: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` while nobody listens.
    pace: Option<Pace>,
    is_stopping: bool,
}

impl Timer {
    /// Waits until someone listens. It gives `false` once the timer is stopped.
    pub fn wait_for(&self, has_listeners: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        (self.state_changed).wait_while(&mut state, |it| !it.is_stopping && !has_listeners());
        !state.is_stopping
    }

    pub fn note_listener(&self) {
        if self.state.lock().pace.is_none() {
            self.state_changed.notify_one();
        }
    }

    pub fn start(&self, pace: Pace) {
        self.state.lock().pace = Some(pace);
    }

    /// Waits until a look is due. It gives `false` once nobody listens.
    pub fn wait_until_due(&self, has_listeners: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        while let Some(due) = state.pace.as_ref().map(Pace::due) {
            if state.is_stopping || !has_listeners() {
                state.pace = None;
            } else if Instant::now() >= due {
                return true;
            } else {
                self.state_changed.wait_until(&mut state, due);
            }
        }
        false
    }

    /// Changes the pace without waking the thread.
    pub fn with_pace<T>(&self, change: impl FnOnce(&mut Pace) -> T) -> Option<T> {
        self.state.lock().pace.as_mut().map(change)
    }

    pub fn wake(&self) {
        self.state_changed.notify_one();
    }

    /// Asks for a look at once.
    pub fn hurry(&self) {
        self.with_pace(|pace| pace.hurry(Instant::now()));
        self.wake();
    }

    pub fn stop(&self) {
        self.state.lock().is_stopping = true;
        self.wake();
    }
}
