//! What is done to a store as a whole: looking at it, copying it and moving it.

mod status;

pub use status::{PoolStatus, Problem, Status};
