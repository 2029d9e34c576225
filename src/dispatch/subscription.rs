//! A blocking receiver of notifications.

use std::time::Duration;

use super::channel::{Receiver, receiver_methods};
use super::remote::Remote;
use crate::change::ChangeNotification;
use crate::error::Result;

/// A queue of notifications for a thread to block on. Dropping it unsubscribes.
///
/// The first notification is Init. Once the subscription is closed, or its watcher has shut
/// down, what is queued can still be received; after that every call gives
/// [`Error::Closed`](crate::Error::Closed) and iteration ends.
///
/// ```
/// # let watcher = rowwatch::Watcher::new()?;
/// let subscription = watcher.subscribe(["todos"])?;
/// let closer = subscription.closer();
/// let worker = std::thread::spawn(move || {
///     for change in subscription {
///         println!("{change:?}");
///     }
/// });
/// closer.close();
/// worker.join().unwrap();
/// # Ok::<(), rowwatch::Error>(())
/// ```
///
/// One thread can wait for several receivers:
///
/// ```
/// # let watcher = rowwatch::Watcher::new()?;
/// use rowwatch::crossbeam_channel::select;
///
/// let todos = watcher.subscribe(["todos"])?;
/// let users = watcher.subscribe(["users"])?;
/// select! {
///     recv(todos.receiver()) -> change => println!("todos: {change:?}"),
///     recv(users.receiver()) -> change => println!("users: {change:?}"),
/// }
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping the subscription unsubscribes"]
pub struct Subscription {
    receiver: Receiver<ChangeNotification>,
    remote: Remote,
}

impl Subscription {
    pub(super) fn new(receiver: Receiver<ChangeNotification>, remote: Remote) -> Self {
        let theirs = remote.clone();
        let receiver = receiver.on_close(move || theirs.remove_deferred());
        Self { receiver, remote }
    }

    /// Names the subscription in log messages.
    pub fn with_label(self, label: impl Into<String>) -> Self {
        self.remote.set_label(label.into());
        self
    }

    /// Waits for the next notification.
    pub fn recv(&self) -> Result<ChangeNotification> {
        self.receiver.recv()
    }

    /// Like [`recv`](Self::recv), for an async program on any runtime. Dropping the future loses
    /// nothing.
    pub async fn recv_async(&self) -> Result<ChangeNotification> {
        self.receiver.recv_async().await
    }

    /// The next notification, if one is waiting.
    pub fn try_recv(&self) -> Result<Option<ChangeNotification>> {
        self.receiver.try_recv()
    }

    /// Waits for the next notification, or gives `None` after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<ChangeNotification>> {
        self.receiver.recv_timeout(timeout)
    }
}

receiver_methods!(Subscription, ChangeNotification);
