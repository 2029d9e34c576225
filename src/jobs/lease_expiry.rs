//! How long a lease is known to hold.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

/// Handlers ask it directly, since a worker that is cut off from its server may be stuck in a call.
#[derive(Clone, Debug)]
pub(super) struct LeaseExpiry(Arc<Mutex<Term>>);

#[derive(Debug)]
struct Term {
    /// `None` in SQLite: while we cannot write, neither can a worker that would take the job.
    until: Option<Instant>,
    was_found_over: bool,
}

impl LeaseExpiry {
    pub fn new(until: Option<Instant>) -> Self {
        Self(Arc::new(Mutex::new(Term {
            until,
            was_found_over: false,
        })))
    }

    pub fn extend(&self, until: Instant) {
        self.0.lock().until.iter_mut().for_each(|it| *it = until);
    }

    pub fn is_over(&self) -> bool {
        let mut term = self.0.lock();
        let is_over = term.until.is_some_and(|until| until <= Instant::now());
        term.was_found_over |= is_over;
        is_over
    }

    pub fn was_found_over(&self) -> bool {
        self.0.lock().was_found_over
    }
}
