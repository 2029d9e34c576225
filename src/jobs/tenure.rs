//! How long a worker's leases are known to hold.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

/// Handlers ask it directly, since a worker that is cut off may be stuck in a call. It holds
/// `None` once the worker has been abandoned.
#[derive(Clone, Debug)]
pub(super) struct Tenure(Arc<Mutex<Option<Instant>>>);

impl Tenure {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Some(Instant::now()))))
    }

    pub fn extend(&self, until: Instant) {
        self.0.lock().iter_mut().for_each(|it| *it = until);
    }

    pub fn abandon(&self) {
        *self.0.lock() = None;
    }

    pub fn is_over(&self) -> bool {
        self.0.lock().is_none_or(|until| until <= Instant::now())
    }
}
