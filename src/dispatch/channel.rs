//! The one channel behind every public receiver, so that they all iterate, close and end alike.

use std::fmt;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use crossbeam_channel::{self as crossbeam, RecvTimeoutError};
use parking_lot::{Mutex, MutexGuard};
use slab::Slab;

use super::process::Process;
use crate::change::ChangeNotification;
use crate::error::{Error, Result, contain};

type Ends<T> = (crossbeam::Sender<T>, crossbeam::Receiver<T>);

struct State<T> {
    /// The receiver can take these away, so that closing wakes its threads at once, even while the
    /// sender is busy.
    ends: Option<Ends<T>>,
    /// Each future that is waiting has a place.
    wakers: Slab<Option<Waker>>,
}

type Shared<T> = Arc<Mutex<State<T>>>;

fn close<T>(shared: &Shared<T>) {
    let mut state = shared.lock();
    state.ends = None;
    wake(state);
}

/// A waker is the program's code, so it runs without the lock.
fn wake<T>(mut state: MutexGuard<'_, State<T>>) {
    let wakers: Vec<_> = state
        .wakers
        .iter_mut()
        .filter_map(|it| it.1.take())
        .collect();
    drop(state);
    for waker in wakers {
        contain(|| waker.wake());
    }
}

pub(crate) fn channel<T: Send + 'static>(ends: Ends<T>) -> (Sender<T>, Receiver<T>) {
    let channel = ends.1.clone();
    let shared = Arc::new(Mutex::new(State {
        ends: Some(ends),
        wakers: Slab::new(),
    }));
    let sender = Sender(Arc::clone(&shared));
    let theirs = Arc::clone(&shared);
    let receiver = Receiver {
        channel,
        shared,
        closer: Closer(Arc::new(move || close(&theirs)), Process::current()),
    };
    (sender, receiver)
}

/// Dropping it closes the channel.
pub(crate) struct Sender<T>(Shared<T>);

impl<T> Sender<T> {
    /// A full or closed channel drops the item.
    pub fn send(&self, item: T) {
        let state = self.0.lock();
        let _refused = state.ends.as_ref().map(|it| it.0.try_send(item));
        wake(state);
    }

    /// How many items are unread, or `None` once the channel is closed.
    pub fn backlog(&self) -> Option<usize> {
        self.0.lock().ends.as_ref().map(|it| it.0.len())
    }

    /// Removes the oldest unread item.
    pub fn take_back(&self) -> Option<T> {
        self.0.lock().ends.as_ref()?.1.try_recv().ok()
    }

    pub fn close(&self) {
        close(&self.0);
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.close();
    }
}

/// Dropping it closes the channel.
pub(crate) struct Receiver<T> {
    channel: crossbeam::Receiver<T>,
    shared: Shared<T>,
    closer: Closer,
}

impl<T> Receiver<T> {
    /// Adds a step that stops whatever feeds the channel. It may run more than once.
    pub fn on_close(mut self, stop: impl Fn() + Send + Sync + 'static) -> Self {
        let earlier = Arc::clone(&self.closer.0);
        self.closer.0 = Arc::new(move || {
            earlier();
            stop();
        });
        self
    }

    pub fn recv(&self) -> Result<T> {
        let wait = || self.channel.recv().map_err(|_| Error::Closed);
        self.try_recv()?.map_or_else(wait, Ok)
    }

    pub fn try_recv(&self) -> Result<Option<T>> {
        match self.channel.try_recv() {
            Err(error) if error.is_empty() => self.closer.1.check().map(|()| None),
            Err(_) => Err(Error::Closed),
            outcome => Ok(outcome.ok()),
        }
    }

    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<T>> {
        self.closer.1.check()?;
        match self.channel.recv_timeout(timeout) {
            Err(RecvTimeoutError::Disconnected) => Err(Error::Closed),
            outcome => Ok(outcome.ok()),
        }
    }

    /// It takes an item only as it completes, so dropping the future loses nothing.
    pub async fn recv_async(&self) -> Result<T> {
        struct Place<'a, T>(&'a Shared<T>, usize);
        impl<T> Drop for Place<'_, T> {
            fn drop(&mut self) {
                let _waker = self.0.lock().wakers.remove(self.1);
            }
        }
        if let Some(item) = self.try_recv()? {
            return Ok(item);
        }
        let place = Place(&self.shared, self.shared.lock().wakers.insert(None));
        std::future::poll_fn(|context| {
            // The waker is left first, so that an item which comes after the check finds it.
            let waker = context.waker().clone();
            let _earlier = self.shared.lock().wakers[place.1].replace(waker);
            self.try_recv()
                .transpose()
                .map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self)
    }

    pub fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }

    pub fn channel(&self) -> &crossbeam::Receiver<T> {
        &self.channel
    }

    pub fn closer(&self) -> Closer {
        self.closer.clone()
    }

    pub fn is_closed(&self) -> bool {
        (!self.closer.1.is_current() || self.shared.lock().ends.is_none())
            && self.channel.is_empty()
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.closer.close();
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Receiver {{ unread: {} }}", self.channel.len())
    }
}

/// Closes a [`Subscription`](crate::Subscription), a [`ValueSubscription`](crate::ValueSubscription)
/// or a [`Live`](crate::Live) query from anywhere. Dropping it does nothing.
#[derive(Clone)]
pub struct Closer(Arc<dyn Fn() + Send + Sync>, Process);

impl Closer {
    /// Does what the receiver's own `close` does.
    pub fn close(&self) {
        if self.1.is_current() {
            (self.0)();
        }
    }
}

impl fmt::Debug for Closer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Closer").finish_non_exhaustive()
    }
}

/// The blocking iterator of a borrowed receiver. It ends when the receiver is closed.
#[derive(Debug)]
pub struct Iter<'a, T = ChangeNotification>(&'a Receiver<T>);

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.recv().ok()
    }
}

/// The blocking iterator of an owned receiver. It ends when the receiver is closed.
#[derive(Debug)]
pub struct IntoIter<T = ChangeNotification>(Receiver<T>);

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.recv().ok()
    }
}

/// Gives a public type the methods that all receivers share, from its field `receiver`.
macro_rules! receiver_methods {
    ($name:ident$(<$($generic:ident),*>)?, $item:ty) => {
        impl$(<$($generic),*>)? $name$(<$($generic),*>)? {
            /// Blocks for each item, and ends when this is closed.
            pub fn iter(&self) -> $crate::dispatch::Iter<'_, $item> {
                self.receiver.iter()
            }

            /// Gives the items that are waiting, without blocking.
            pub fn try_iter(&self) -> impl Iterator<Item = $item> {
                self.receiver.channel().try_iter()
            }

            /// The channel itself, for crossbeam's `select!`.
            pub fn receiver(&self) -> &crossbeam_channel::Receiver<$item> {
                self.receiver.channel()
            }

            /// Stops new items, and wakes every thread that is blocked here. What is waiting can
            /// still be received.
            pub fn close(&self) {
                self.closer().close();
            }

            /// A handle that closes this after it has moved to another thread.
            pub fn closer(&self) -> $crate::dispatch::Closer {
                self.receiver.closer()
            }

            /// Whether this is closed and has nothing left to receive.
            pub fn is_closed(&self) -> bool {
                self.receiver.is_closed()
            }
        }

        impl<'a, $($($generic),*)?> IntoIterator for &'a $name$(<$($generic),*>)? {
            type Item = $item;
            type IntoIter = $crate::dispatch::Iter<'a, $item>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        impl$(<$($generic),*>)? IntoIterator for $name$(<$($generic),*>)? {
            type Item = $item;
            type IntoIter = $crate::dispatch::IntoIter<$item>;

            fn into_iter(self) -> Self::IntoIter {
                self.receiver.into_iter()
            }
        }
    };
}
pub(crate) use receiver_methods;
