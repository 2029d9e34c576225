//! Which callbacks arrive? This folder sets them, receives them, and lets no panic cross into C.

mod capture;
mod chained;
#[allow(unsafe_code)]
mod entry;
#[allow(unsafe_code)]
mod install;

pub use chained::{ChainedHooks, Trace};
pub(crate) use install::{hook_set_by_rusqlite, unwatch, watch};
