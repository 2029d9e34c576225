//! The dispatcher thread, its registry, and the handles through which programs listen.

mod dispatcher;
mod inbox;
mod limits;
mod mailbox;
mod observer;
mod registration;
mod registry;
mod rest;
mod router;
mod subscription;

pub(crate) use dispatcher::{Dispatcher, Source};
pub(crate) use inbox::{Inbox, Ticket};
pub(crate) use limits::Limits;
pub(crate) use observer::FnObserver;
pub use observer::{DetachedHandle, ObserverHandle, TableObserver};
pub use subscription::{Closer, IntoIter, Iter, Subscription};
