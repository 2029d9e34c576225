//! Which callbacks arrive? This folder sets them, receives them, and lets no panic cross into C.

mod chained;
mod custody;
#[allow(unsafe_code)]
mod entry;
#[allow(unsafe_code)]
mod install;
mod watched;

pub use chained::{ChainedHooks, Trace};
pub(crate) use custody::Fate;
pub(crate) use install::{hook_set_by_rusqlite, in_custody, take_hooks, unwatch, watch};
