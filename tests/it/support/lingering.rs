//! An observer's state that is slow to finish, for the tests of a removal that waits.

use std::time::Duration;

use rowwatch::crossbeam_channel::{Receiver, Sender, unbounded};

use crate::support::PATIENCE;

/// A removal that waits sits this out. One that does not wait returns long before it is over.
const LINGER: Duration = Duration::from_millis(150);

/// A callback owns this. Both its call and its drop last until the removal has returned, or for
/// `LINGER`.
pub struct Lingering {
    events: Sender<&'static str>,
    removal: Receiver<()>,
}

/// The test's side of a [`Lingering`].
pub struct Witness {
    events: Receiver<&'static str>,
    /// Dropped once the removal has returned.
    _removal: Sender<()>,
}

impl Lingering {
    pub fn new() -> (Self, Witness) {
        let ((events, heard), (_removal, removal)) = (unbounded(), unbounded());
        let witness = Witness {
            events: heard,
            _removal,
        };
        (Self { events, removal }, witness)
    }

    pub fn call(&self) {
        self.events.send("started").unwrap();
        self.linger_before("finished");
    }

    fn linger_before(&self, event: &'static str) {
        let _ = self.removal.recv_timeout(LINGER);
        let _ = self.events.send(event);
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        self.linger_before("dropped");
    }
}

impl Witness {
    /// Calls `remove` once the callback has started. It must outlast both the call and the drop.
    #[track_caller]
    pub fn assert_waits(self, remove: impl FnOnce()) {
        assert_eq!(self.events.recv_timeout(PATIENCE), Ok("started"));
        remove();
        let events = Vec::from_iter(self.events.try_iter());
        assert_eq!(events, ["finished", "dropped"]);
    }
}
