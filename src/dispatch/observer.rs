//! Callbacks that run on the dispatcher thread, and their handles.

use std::sync::Arc;

use super::inbox::Command;
use super::registration::Registration;
use crate::change::{ChangeNotification, Table};

/// Something that is called after each commit to its tables.
///
/// Every observer of a watcher runs on its one dispatcher thread, so a slow callback delays the
/// others (never the writer): give long work to a thread with a
/// [`Subscription`](crate::Subscription). A callback may add and remove observers and write to
/// the database. One that panics is logged and removed.
///
/// ```
/// use rowwatch::{ChangeNotification, Table, TableObserver, Watcher};
///
/// struct Audit;
///
/// impl TableObserver for Audit {
///     fn tables(&self) -> Vec<Table> {
///         vec![Table::new("accounts")]
///     }
///
///     fn on_change(&mut self, change: &ChangeNotification) {
///         for update in change.updates() {
///             println!("{:?} of row {:?}", update.op(), update.rowid());
///         }
///     }
/// }
///
/// let watcher = Watcher::new()?;
/// let handle = watcher.add_observer(Box::new(Audit))?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
pub trait TableObserver: Send + 'static {
    /// What to listen to. Asked once, when the observer is added.
    fn tables(&self) -> Vec<Table>;

    /// Called first with an Init notification, and then once for each commit that matches.
    fn on_change(&mut self, change: &ChangeNotification);
}

pub(crate) struct FnObserver<F> {
    pub tables: Vec<Table>,
    pub on_change: F,
}

impl<F: FnMut(&ChangeNotification) + Send + 'static> TableObserver for FnObserver<F> {
    fn tables(&self) -> Vec<Table> {
        self.tables.clone()
    }

    fn on_change(&mut self, change: &ChangeNotification) {
        (self.on_change)(change);
    }
}

/// Keeps an observer registered.
///
/// Dropping it removes the observer without blocking: queued notifications are not delivered,
/// but a callback that is under way finishes. [`remove`](Self::remove) waits for that.
#[derive(Debug)]
#[must_use = "dropping the handle removes the observer; call `detach` to keep it"]
pub struct ObserverHandle {
    registration: Arc<Registration>,
    detached: bool,
}

impl ObserverHandle {
    pub(super) fn new(registration: Arc<Registration>) -> Self {
        Self {
            registration,
            detached: false,
        }
    }

    /// Changes the observer's tables, for every commit that a later read could fail to see.
    pub(crate) fn listen_to(&self, tables: Vec<Table>) {
        let retune = Command::Retune(Arc::clone(&self.registration), tables);
        // After a shutdown there is nothing to hear.
        let _ = self.registration.inbox.send(retune);
    }

    /// Names the observer in log messages.
    pub fn with_label(self, label: impl Into<String>) -> Self {
        self.registration.set_label(label.into());
        self
    }

    /// Removes the observer and waits until it has been dropped, so that no callback runs
    /// afterwards. Inside a callback it returns at once, and no further callback starts.
    pub fn remove(self) {
        self.registration.remove_and_wait();
    }

    /// Keeps the observer until the watcher shuts down, or until the result is told to remove it.
    pub fn detach(mut self) -> DetachedHandle {
        self.detached = true;
        DetachedHandle(Arc::clone(&self.registration))
    }
}

impl Drop for ObserverHandle {
    fn drop(&mut self) {
        if !self.detached {
            self.registration.remove_deferred();
        }
    }
}

/// Refers to an observer without owning it. Removing one that is already gone does nothing.
#[derive(Clone, Debug)]
pub struct DetachedHandle(Arc<Registration>);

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
