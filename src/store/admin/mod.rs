//! What is done to a store as a whole: looking at it, copying it and moving it.

mod backup;
mod dump;
mod load;
mod records;
mod removal;
mod status;

pub use backup::{Backup, BackupProgress};
pub use dump::Dump;
pub use status::{PoolInfo, Status, TrackedInfo};
