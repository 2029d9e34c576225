//! Live queries.

mod differences;
mod model;
#[cfg(feature = "narrowing")]
mod narrowing;
mod queries;
mod random_queries;
mod reads;
