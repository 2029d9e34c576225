//! The integration tests, in one binary.

#[cfg(feature = "full")]
mod certificates;
#[cfg(all(feature = "full", feature = "postgres"))]
mod cluster;
#[cfg(feature = "cli")]
mod command;
mod connections;
mod database;
#[cfg(feature = "full")]
mod delivery;
mod faults;
mod hooks;
#[cfg(feature = "full")]
mod jobs;
#[cfg(feature = "full")]
mod journal;
mod layers;
mod limits;
mod live;
mod live_model;
mod live_reads;
mod memory;
mod model;
mod observers;
mod outside;
#[cfg(all(feature = "full", feature = "postgres"))]
mod postgres;
mod process;
mod random_sql;
mod scenarios;
mod shutdown;
#[cfg(feature = "full")]
mod site;
mod stress;
mod subscriptions;
mod support;
