//! The integration tests, in one binary.

mod connections;
mod faults;
mod hooks;
mod limits;
mod memory;
mod model;
mod observers;
mod random_sql;
mod scenarios;
mod shutdown;
mod stress;
mod subscriptions;
mod support;
