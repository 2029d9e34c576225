//! Counts the connections that stay open, so that some are always left for short requests.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::http::Response;

/// Those that are free.
pub(super) struct Seats(AtomicUsize);

pub(super) struct Seat<'a>(&'a Seats);

impl Seats {
    pub fn new(count: usize) -> Self {
        Self(count.into())
    }

    pub fn take(&self) -> Result<Seat<'_>, Response> {
        let taken = self
            .0
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |free| {
                free.checked_sub(1)
            });
        taken.map(|_| Seat(self)).map_err(|_| none_free())
    }
}

pub(super) fn none_free() -> Response {
    Response::error(503, "too many connections")
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Ordering::Relaxed);
    }
}
