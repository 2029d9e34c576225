//! Queries that run again when what they read has changed.
//!
//! A `query` is an observer with a state. When a commit meets its `interests`, it joins the
//! `queue`. A worker of the `pool` runs its `job` on one snapshot, and `reads` finds the new interests
//! in the programs of the statements that ran. With `narrowing`, the query leaves the tables that it
//! reads by key to a sieve, which wakes it.

mod builder;
mod dependency;
mod difference;
mod handle;
mod interests;
mod job;
mod layout;
#[cfg(feature = "narrowing")]
mod narrowing;
mod pool;
mod program;
mod query;
mod queue;
mod reading;
mod reads;
mod sieve;
mod statement_reads;

pub use builder::LiveBuilder;
pub use dependency::{Dependency, WhyWhole};
pub use difference::{ListDiff, ListEdit};
pub use handle::{Live, LiveHandle};
pub(crate) use pool::LivePool;
