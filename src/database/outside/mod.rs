//! The commits of other connections, and the values of everyone's.
//!
//! The `follower` reads each `file` through a connection of its own, the lookout. The `ledger`
//! tells it which commits are the local writer's, and the `monitor` decides when it looks.

mod alarm;
mod audience;
mod file;
#[cfg(feature = "fs-events")]
mod file_events;
mod follower;
mod known;
mod ledger;
mod monitor;
mod pace;
mod sinks;

pub(super) use audience::Origin;
pub(super) use follower::Outside;
pub(super) use known::KnownTables;
pub(super) use ledger::Phase;
pub(super) use monitor::Monitor;
#[cfg(feature = "narrowing")]
pub(super) use pace::Look;
pub(crate) use sinks::ValueSink;
