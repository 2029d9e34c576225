//! The bounds that keep memory finite when subscribers fall behind.

use std::time::Duration;

/// Documented where they are set, on `WatcherBuilder`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub transaction_rows: usize,
    pub backlog_rows: usize,
    pub dispatcher_backlog: usize,
    pub subscriber_backlog: usize,
    pub slow_observer: Duration,
    pub batching: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            transaction_rows: 500_000,
            backlog_rows: 1_000_000,
            dispatcher_backlog: 65_536,
            subscriber_backlog: 65_536,
            slow_observer: Duration::from_millis(100),
            batching: Duration::from_micros(500),
        }
    }
}
