//! Pauses between attempts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::time;

/// How long to wait before trying again.
///
/// ```
/// use rowwatch::store::Backoff;
/// use std::time::Duration;
///
/// let backoff = Backoff::exponential(Duration::from_secs(1), Duration::from_secs(60));
/// assert_eq!(backoff.pause(3), Duration::from_secs(4));
/// assert_eq!(backoff.pause(1000), Duration::from_secs(60));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Backoff(pub(crate) Pauses);

/// As a job stores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Pauses {
    pub first_us: i64,
    pub cap_us: i64,
    pub jitter: bool,
}

impl Backoff {
    /// No pause.
    pub fn none() -> Self {
        Self::fixed(Duration::ZERO)
    }

    /// The same pause each time.
    pub fn fixed(pause: Duration) -> Self {
        Self::exponential(pause, pause)
    }

    /// A pause that doubles from `first` up to `cap`.
    pub fn exponential(first: Duration, cap: Duration) -> Self {
        Self(Pauses {
            first_us: time::micros(first),
            cap_us: time::micros(cap),
            jitter: false,
        })
    }

    /// Shortens each pause by up to half, at random, so that failures do not retry in step.
    #[must_use]
    pub fn with_jitter(mut self) -> Self {
        self.0.jitter = true;
        self
    }

    /// The pause after this many failures, counted from 1.
    pub fn pause(&self, failures: u32) -> Duration {
        let factor = 2_i64.saturating_pow(failures.saturating_sub(1));
        let pause = self
            .0
            .first_us
            .saturating_mul(factor)
            .min(self.0.cap_us)
            .max(0);
        time::duration(if self.0.jitter {
            fastrand::i64(pause / 2..=pause)
        } else {
            pause
        })
    }

    pub(crate) fn cap(&self) -> Duration {
        time::duration(self.0.cap_us)
    }

    /// For a database that cannot be reached.
    pub(crate) fn for_outages() -> Self {
        Self::exponential(Duration::from_millis(50), Duration::from_secs(2)).with_jitter()
    }
}
