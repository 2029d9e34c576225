//! Which callbacks arrive? This folder sets them, receives them, and lets no panic cross into C.

mod chained;
mod commit_guard;
#[allow(unsafe_code)]
mod entry;
#[allow(unsafe_code)]
mod install;
mod watched;

pub use chained::{ChainedHooks, Trace};
pub(crate) use commit_guard::Fate;
pub(crate) use install::{
    clear_hooks, hook_set_by_rusqlite, take_hooks, unwatch, watch, without_commits,
};
