//! Queries that run again when what they read has changed.
//!
//! A `query` is an observer with a state. When a commit meets its `interests`, it joins the
//! `queue`. A worker of the `pool` runs its `job` on one snapshot, and `reads` finds the new interests
//! in the programs of the statements that ran.

mod builder;
mod handle;
mod interests;
mod job;
mod layout;
mod pool;
mod program;
mod query;
mod queue;
mod reads;

pub use builder::LiveBuilder;
pub use handle::{Live, LiveHandle};
