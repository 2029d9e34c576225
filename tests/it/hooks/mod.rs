//! What a watched connection reports.

mod connections;
mod faults;
mod hooks;
mod model;
mod scenarios;
mod side_effects;
mod size_limits;
mod stress;
mod surroundings;
