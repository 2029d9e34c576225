//! What a watched connection reports.

mod callbacks;
mod connections;
mod faults;
mod model;
mod scenarios;
mod side_effects;
mod size_limits;
mod stress;
mod surroundings;
