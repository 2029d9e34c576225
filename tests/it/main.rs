//! The integration tests, in one binary. The folders mirror those of `src`.

#[cfg(feature = "cli")]
mod command;
mod database;
#[cfg(feature = "full")]
mod delivery;
mod dispatch;
mod hooks;
#[cfg(feature = "full")]
mod jobs;
#[cfg(feature = "full")]
mod journal;
mod layers;
mod live;
#[cfg(all(feature = "full", unix))]
mod outsiders;
#[cfg(all(feature = "full", feature = "postgres"))]
mod postgres;
mod support;
mod wal;
