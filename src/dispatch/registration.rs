//! The identity that a listener shares with its handles.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Registration {
    /// The listener's place in the registry. Places are reused, so it counts only while the
    /// listener there holds this very registration.
    pub key: OnceLock<usize>,
    pub label: Mutex<Option<Box<str>>>,
    removed: AtomicBool,
}

impl Registration {
    pub fn is_removed(&self) -> bool {
        self.removed.load(Ordering::Acquire)
    }

    /// Stops deliveries, and tells whether this call was the first to do so.
    pub fn mark_removed(&self) -> bool {
        !self.removed.swap(true, Ordering::AcqRel)
    }
}
