//! What a consumer's thread goes by. Delivery streams have settings that consumers do not show.

use std::time::Duration;

use crate::journal::filter::Filters;
use crate::store::Backoff;

/// What a consumer does with a batch whose attempts have run out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnFailure {
    /// Stays at the batch, shows as blocked, and goes on trying at the backoff's longest pause.
    #[default]
    Block,
    /// Gives the handler each event once more on its own, moves those that fail to the dead
    /// letters, and goes on.
    DeadLetter,
}

/// How long a failing batch is tried before it blocks or is given up.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Patience {
    Attempts(u32),
    #[cfg(feature = "delivery")]
    Time(Duration),
}

#[derive(Debug)]
pub(crate) struct Settings {
    pub name: String,
    pub filters: Filters,
    pub batch_size: usize,
    /// How long a batch that is not full waits for more.
    pub linger: Duration,
    pub lag: Duration,
    pub save_interval: Duration,
    pub backoff: Backoff,
    pub patience: Patience,
    pub on_failure: OnFailure,
    pub blocked_pause: Duration,
    /// Whether a batch that is given up is always tried event by event first, and not only when its
    /// failure may be the doing of one event.
    pub isolates: bool,
    /// Whether the cursor is saved before the handler is called, so that nothing comes twice.
    pub is_at_most_once: bool,
    /// Whether a batch that was under way is the same after a restart, instead of growing.
    pub keeps_batches: bool,
}

impl Settings {
    pub fn new(name: String) -> Self {
        let backoff = Backoff::exponential(Duration::from_millis(100), Duration::from_secs(30));
        Self {
            name,
            filters: Filters::default(),
            batch_size: 100,
            linger: Duration::ZERO,
            lag: Duration::ZERO,
            save_interval: Duration::ZERO,
            backoff,
            patience: Patience::Attempts(5),
            on_failure: OnFailure::Block,
            blocked_pause: backoff.cap(),
            isolates: true,
            is_at_most_once: false,
            keeps_batches: false,
        }
    }
}
