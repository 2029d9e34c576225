//! Live queries.

mod model;
mod queries;
mod reads;
