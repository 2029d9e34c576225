//! Controls a listener from another thread, by commands to the dispatcher.

use std::fmt;
use std::sync::Arc;

use super::inbox::{Command, Inbox};
use super::registration::Registration;
use crate::change::Table;

#[derive(Clone)]
pub(super) struct Remote {
    pub registration: Arc<Registration>,
    pub inbox: Arc<Inbox>,
}

impl Remote {
    pub fn set_label(&self, label: String) {
        *self.registration.label.lock() = Some(label.into());
    }

    pub fn listen_to(&self, tables: Vec<Table>) {
        let retune = Command::Retune(Arc::clone(&self.registration), tables);
        // After a shutdown there is nothing to hear.
        let _ = self.inbox.send(retune);
    }

    /// Stops deliveries, and leaves it to the dispatcher to drop the listener.
    pub fn remove_deferred(&self) {
        if self.registration.mark_removed() && self.inbox.process.is_current() {
            let remove = Command::Remove(Arc::clone(&self.registration), None);
            // A closed inbox drops every listener anyway.
            let _ = self.inbox.send(remove);
        }
    }

    /// Stops deliveries, and waits until the dispatcher has dropped the listener, unless that would
    /// deadlock.
    pub fn remove_and_wait(&self) {
        if !self.inbox.process.is_current() {
            return;
        }
        self.registration.mark_removed();
        let (done, wait) = crossbeam_channel::bounded(0);
        let remove = Command::Remove(Arc::clone(&self.registration), Some(done));
        match self.inbox.send(remove) {
            Ok(()) => drop(self.inbox.wait_for_answer("remove", &wait)),
            Err(_closed) => drop(self.inbox.wait_until_drained()),
        }
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registration")
            .field("label", &*self.registration.label.lock())
            .field("removed", &self.registration.is_removed())
            .finish()
    }
}
