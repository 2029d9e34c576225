//! Blocking receivers.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};

use super::mailbox::SharedSender;
use super::remote::Remote;
use crate::change::ChangeNotification;
use crate::error::{Error, Result};

/// A queue of notifications for a thread to block on. Dropping it unsubscribes.
///
/// The first notification is Init. Once the subscription is closed, or its watcher has shut
/// down, what is queued can still be received; after that every call gives [`Error::Closed`] and
/// iteration ends.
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
#[derive(Debug)]
#[must_use = "dropping the subscription unsubscribes"]
pub struct Subscription {
    receiver: Receiver<ChangeNotification>,
    closer: Closer,
}

impl Subscription {
    pub(super) fn new(
        receiver: Receiver<ChangeNotification>,
        sender: SharedSender,
        remote: Remote,
    ) -> Self {
        let closer = Closer { sender, remote };
        Self { receiver, closer }
    }

    /// Names the subscription in log messages.
    pub fn with_label(self, label: impl Into<String>) -> Self {
        self.closer.remote.set_label(label.into());
        self
    }

    /// Waits for the next notification.
    pub fn recv(&self) -> Result<ChangeNotification> {
        self.receiver.recv().map_err(|_| Error::Closed)
    }

    /// The next notification, if one is waiting.
    pub fn try_recv(&self) -> Result<Option<ChangeNotification>> {
        match self.receiver.try_recv() {
            Ok(note) => Ok(Some(note)),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(Error::Closed),
        }
    }

    /// Waits for the next notification, or gives `None` after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<ChangeNotification>> {
        match self.receiver.recv_timeout(timeout) {
            Ok(note) => Ok(Some(note)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(Error::Closed),
        }
    }

    /// Blocks for each notification until the subscription is closed.
    pub fn iter(&self) -> Iter<'_> {
        Iter(self)
    }

    /// The notifications that are waiting, without blocking.
    pub fn try_iter(&self) -> impl Iterator<Item = ChangeNotification> {
        self.receiver.try_iter()
    }

    /// The channel itself, for crossbeam's `select!`.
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
    pub fn receiver(&self) -> &Receiver<ChangeNotification> {
        &self.receiver
    }

    /// Unsubscribes, and wakes every thread that is blocked on this subscription.
    pub fn close(&self) {
        self.closer.close();
    }

    /// A handle that closes this subscription after it has moved to another thread.
    pub fn closer(&self) -> Closer {
        self.closer.clone()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.close();
    }
}

/// Closes a [`Subscription`] from anywhere. Dropping it does nothing.
#[derive(Clone, Debug)]
pub struct Closer {
    sender: SharedSender,
    remote: Remote,
}

impl Closer {
    /// Does what [`Subscription::close`] does.
    pub fn close(&self) {
        self.sender.lock().take();
        self.remote.remove_deferred();
    }
}

/// The blocking iterator of a borrowed [`Subscription`].
#[derive(Debug)]
pub struct Iter<'a>(&'a Subscription);

impl Iterator for Iter<'_> {
    type Item = ChangeNotification;

    fn next(&mut self) -> Option<ChangeNotification> {
        self.0.recv().ok()
    }
}

impl<'a> IntoIterator for &'a Subscription {
    type Item = ChangeNotification;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The blocking iterator of an owned [`Subscription`].
#[derive(Debug)]
pub struct IntoIter(Subscription);

impl Iterator for IntoIter {
    type Item = ChangeNotification;

    fn next(&mut self) -> Option<ChangeNotification> {
        self.0.recv().ok()
    }
}

impl IntoIterator for Subscription {
    type Item = ChangeNotification;
    type IntoIter = IntoIter;

    fn into_iter(self) -> IntoIter {
        IntoIter(self)
    }
}
