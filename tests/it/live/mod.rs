//! Live queries.

#[cfg(feature = "narrowing")]
mod crowd;
mod differences;
mod groups;
#[cfg(feature = "narrowing")]
mod misreadings;
mod model;
#[cfg(feature = "narrowing")]
mod narrowing;
pub mod orms;
mod parameters;
mod queries;
mod random_queries;
mod reads;
mod scheduling;
mod schema_changes;
#[cfg(feature = "narrowing")]
mod screens;
mod trial;
