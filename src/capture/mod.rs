//! Turns SQLite's callbacks into committed change sets.
//!
//! `hooks` receives the callbacks and hands them to the `recorder`, which keeps the open
//! transaction's changes in `pending`. The update hook names most rows. For the rest, a `plan`
//! lists what a statement may write and the `catalog` tells where the hook is blind.
//!
//! The three modules that touch SQLite's C interface are the crate's only `unsafe` code.

mod bytecode;
mod catalog;
mod chained;
mod draft;
mod effect;
#[allow(unsafe_code)]
mod hooks;
mod manual;
mod pending;
mod plan;
mod planner;
mod recorder;
mod run;
#[allow(unsafe_code)]
mod sentinel;
mod shortcut;
mod sql;
#[allow(unsafe_code)]
mod sqlite;
mod transaction;

pub use chained::{ChainedHooks, Trace};
pub(crate) use hooks::{unwatch, watch};
pub(crate) use manual::{notify_committed, record};
#[cfg(feature = "store")]
pub(crate) use sql::index_parts;
pub(crate) use sql::{has_word, quote, starts_with_word};
