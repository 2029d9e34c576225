//! Queries that run again when what they read has changed.
//!
//! Each closure of a `query` is a `member`, with an observer of its own. When a commit meets its
//! `interests` or a `param` changes, the query joins the `queue`. A worker of the `pool` runs its `job`
//! on one snapshot, `reads` finds the new interests in the statements that ran, and the value leaves
//! through the `outlet`. With `narrowing`, a member leaves the tables that it reads by key to a
//! `sieve`, which wakes it. After a change to the schema, `definitions` tells which members need not
//! run.

mod builder;
mod cause;
mod definitions;
mod dependency;
mod difference;
mod group;
mod handle;
mod interests;
mod job;
mod layout;
mod member;
#[cfg(feature = "narrowing")]
mod narrowing;
mod outlet;
mod param;
mod pool;
mod program;
mod query;
mod queue;
mod reading;
mod reads;
mod sieve;
mod standby;
mod statement_reads;

pub use builder::LiveBuilder;
pub use cause::Cause;
pub use dependency::{Dependency, WhyWhole};
pub use difference::{ListDiff, ListEdit};
pub use group::LiveGroup;
pub use handle::{Live, LiveHandle};
pub use param::Param;
pub(crate) use pool::LivePool;
