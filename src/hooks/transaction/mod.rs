//! What has this transaction changed?
//!
//! The `recorder` follows each `execution` of a statement, and keeps its rows in `pending` until
//! the `commit` publishes them. When a write ends, its `verdict` says what the hook left out.
//! The commonest statements need no verdict, and take a `shortcut`.

mod commit;
mod execution;
mod manual;
mod pending;
mod recorder;
mod repeats;
mod running;
mod shortcut;
mod verdict;

pub(crate) use manual::{notify_committed, record};
pub(super) use recorder::{Next, Recorder};
