//! Follows a database's files, and gives one ordered stream of their commits.
//!
//! The `monitor` decides when the `follower` looks. A look reads each `file`, and sends every new
//! commit down the `stream`, with its rowids and its values. The `local_writer` records in the
//! `progress` which commits are its own, because the hooks have announced those already.

mod checkpoints;
mod file;
#[cfg(feature = "fs-events")]
mod file_events;
mod follower;
mod local_writer;
mod monitor;
mod pace;
mod progress;
mod stream;
mod table_names;
mod timer;

pub(crate) use follower::Follower;
pub(crate) use local_writer::LocalWriter;
pub(crate) use monitor::Monitor;
pub(crate) use stream::CommitReader;
