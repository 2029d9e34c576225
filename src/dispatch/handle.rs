//! What a program holds of an observer.

use super::remote::Remote;
use crate::change::Table;

/// Keeps an observer registered.
///
/// Dropping it removes the observer without blocking: queued notifications are not delivered,
/// but a callback that is under way finishes. [`remove`](Self::remove) waits for that.
#[derive(Debug)]
#[must_use = "dropping the handle removes the observer; call `detach` to keep it"]
pub struct ObserverHandle {
    remote: Remote,
    detached: bool,
}

impl ObserverHandle {
    pub(super) fn new(remote: Remote) -> Self {
        Self {
            remote,
            detached: false,
        }
    }

    /// Changes the observer's tables, for every commit that a later read could fail to see.
    pub(crate) fn listen_to(&self, tables: Vec<Table>) {
        self.remote.listen_to(tables);
    }

    /// Names the observer in log messages.
    pub fn with_label(self, label: impl Into<String>) -> Self {
        self.remote.set_label(label.into());
        self
    }

    /// Removes the observer and waits until it has been dropped, so that no callback runs
    /// afterwards. Inside a callback, or in a transaction that a callback is waiting for, it
    /// returns without that, and no further callback starts.
    pub fn remove(self) {
        self.remote.remove_and_wait();
    }

    /// Keeps the observer until the watcher shuts down, or until the result is told to remove it.
    pub fn detach(mut self) -> DetachedHandle {
        self.detached = true;
        DetachedHandle(self.remote.clone())
    }
}

impl Drop for ObserverHandle {
    fn drop(&mut self) {
        if !self.detached {
            self.remote.remove_deferred();
        }
    }
}

/// Refers to an observer without owning it. Removing one that is already gone does nothing.
#[derive(Clone, Debug)]
pub struct DetachedHandle(Remote);

impl DetachedHandle {
    /// Removes the observer and waits, like [`ObserverHandle::remove`].
    pub fn remove(&self) {
        self.0.remove_and_wait();
    }

    /// Removes the observer without waiting, like dropping an [`ObserverHandle`].
    pub fn remove_deferred(&self) {
        self.0.remove_deferred();
    }
}
