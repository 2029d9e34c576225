//! Callbacks that run on the dispatcher thread.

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
