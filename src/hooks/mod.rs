//! Turns SQLite's callbacks into committed change sets. Each folder answers one question.
//!
//! | Folder | Question |
//! | --- | --- |
//! | `callbacks` | Which callbacks arrive? |
//! | `statement` | What may this statement write? |
//! | `transaction` | What has this transaction changed? |
//!
//! To follow one commit, start at `transaction::recorder`, which is told of a statement's
//! start, of each row, of the commit and of the statement's end.

mod callbacks;
mod statement;
mod transaction;

pub use callbacks::{ChainedHooks, Trace};
pub(crate) use callbacks::{
    Fate, clear_hooks, hook_set_by_rusqlite, take_hooks, unwatch, watch, without_commits,
};
pub(crate) use transaction::{notify_committed, record};
