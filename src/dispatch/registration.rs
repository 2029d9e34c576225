//! The identity that a listener shares with its handles.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::inbox::{Command, Inbox};

pub(super) struct Registration {
    pub inbox: Arc<Inbox>,
    /// The listener's place in the registry. Places are reused, so it counts only while the
    /// listener there holds this very registration.
    pub key: OnceLock<usize>,
    removed: AtomicBool,
    label: Mutex<Option<Box<str>>>,
}

impl Registration {
    pub fn new(inbox: &Arc<Inbox>) -> Arc<Self> {
        Arc::new(Self {
            inbox: Arc::clone(inbox),
            key: OnceLock::new(),
            removed: AtomicBool::new(false),
            label: Mutex::new(None),
        })
    }

    pub fn is_removed(&self) -> bool {
        self.removed.load(Ordering::Acquire)
    }

    pub fn label(&self) -> Option<Box<str>> {
        self.label.lock().clone()
    }

    pub fn set_label(&self, label: String) {
        *self.label.lock() = Some(label.into());
    }

    /// Stops deliveries, and leaves it to the dispatcher to drop the listener.
    pub fn remove_deferred(self: &Arc<Self>) {
        if !self.removed.swap(true, Ordering::AcqRel) {
            // A closed inbox drops every listener anyway.
            let _ = self.inbox.send(Command::Remove(Arc::clone(self), None));
        }
    }

    /// Stops deliveries, and waits until the dispatcher has dropped the listener.
    pub fn remove_and_wait(self: &Arc<Self>) {
        if self.inbox.is_dispatcher_thread() {
            return self.remove_deferred();
        }
        self.removed.store(true, Ordering::Release);
        let (done, wait) = crossbeam_channel::bounded(0);
        match self
            .inbox
            .send(Command::Remove(Arc::clone(self), Some(done)))
        {
            Ok(()) => drop(wait.recv()),
            Err(_closed) => self.inbox.wait_until_drained(),
        }
    }
}

impl fmt::Debug for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registration")
            .field("label", &self.label())
            .field("removed", &self.is_removed())
            .finish()
    }
}
