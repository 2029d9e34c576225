//! The integration tests, in one binary. The folders mirror those of `src`.
//!
//! A feature alone turns on the tests of its folder. A test that needs a second feature has a gate
//! of its own.

#[cfg(feature = "cli")]
mod command;
mod database;
#[cfg(feature = "delivery")]
mod delivery;
mod dispatch;
mod hooks;
#[cfg(feature = "jobs")]
mod jobs;
#[cfg(feature = "journal")]
mod journal;
mod layers;
mod live;
#[cfg(all(feature = "full", unix))]
mod outsiders;
#[cfg(feature = "postgres")]
mod postgres;
mod rows;
#[cfg(feature = "store")]
mod store;
// Each feature uses its part. What no test uses shows when all of them are on.
#[cfg_attr(not(all(feature = "full", feature = "postgres")), allow(dead_code))]
mod support;
mod wal;
