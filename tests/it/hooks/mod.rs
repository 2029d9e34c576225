//! What a watched connection reports.

mod callbacks;
mod connections;
mod faults;
mod loops;
mod model;
mod scenarios;
mod shortcuts;
mod side_effects;
mod size_limits;
mod stress;
mod surroundings;
