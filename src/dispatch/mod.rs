//! The dispatcher thread, its registry, and the handles through which programs listen.

mod channel;
mod deadlock;
mod dispatcher;
mod handle;
mod inbox;
mod limits;
mod listener;
mod mailbox;
mod observer;
mod process;
mod registration;
mod registry;
mod remote;
mod rest;
mod router;
mod subscription;
mod views;

pub use channel::{Closer, IntoIter, Iter};
pub(crate) use channel::{Receiver, Sender, channel, receiver_methods};
pub(crate) use deadlock::{Blocker, Entered, blocked_by, is_entered, wait_for_thread};
pub(crate) use dispatcher::{Dispatcher, Source};
pub use handle::{DetachedHandle, ObserverHandle};
pub(crate) use inbox::{Inbox, Ticket};
pub(crate) use limits::Limits;
pub(crate) use mailbox::{Delivery, Mailbox, Parcel};
pub(crate) use observer::FnObserver;
pub use observer::TableObserver;
pub(crate) use process::{ParentOwned, Process};
pub use subscription::Subscription;
