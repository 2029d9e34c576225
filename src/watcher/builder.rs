//! The watcher's settings.

use std::sync::Arc;
use std::time::Duration;

use super::Watcher;
use crate::dispatch::{Dispatcher, Limits};
use crate::error::{Error, Result};

/// Positions in a change set are 32 bits wide, and invalidations need room beside the rows.
const MAX_TRANSACTION_ROWS: usize = i32::MAX as usize;

/// Sets the limits of a [`Watcher`].
///
/// No limit makes the writer wait or loses a change. Past one, rows collapse to one
/// [`Op::Invalidate`](crate::Op::Invalidate) per table, and the notification
/// [`is_merged`](crate::ChangeNotification::is_merged). A row takes 16 bytes and a commit about
/// 200.
///
/// ```
/// let watcher = rowwatch::Watcher::builder()
///     .max_transaction_rows(10_000)
///     .max_subscriber_backlog(100)
///     .build()?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct WatcherBuilder {
    limits: Limits,
}

impl WatcherBuilder {
    /// The rows kept for one transaction: 500,000 by default, and at most `i32::MAX`. Tables that
    /// are written after it is reached are invalidated. With 0, no row is ever named.
    pub fn max_transaction_rows(mut self, rows: usize) -> Self {
        self.limits.transaction_rows = rows;
        self
    }

    /// The notifications that may wait for one subscription: 65,536 by default, and at least 1.
    pub fn max_subscriber_backlog(mut self, notifications: usize) -> Self {
        self.limits.subscriber_backlog = notifications;
        self
    }

    /// The commits that may wait for the dispatcher, as they do behind a slow observer: 65,536 by
    /// default, and at least 1.
    pub fn max_dispatcher_backlog(mut self, commits: usize) -> Self {
        self.limits.dispatcher_backlog = commits;
        self
    }

    /// The rows that may wait in the dispatcher's backlog, and in each subscription's: 1,000,000
    /// by default. An empty backlog takes one commit of any size.
    pub fn max_backlog_rows(mut self, rows: usize) -> Self {
        self.limits.backlog_rows = rows;
        self
    }

    /// A callback that takes this long is logged as a warning: 100 ms by default.
    pub fn slow_observer_threshold(mut self, threshold: Duration) -> Self {
        self.limits.slow_observer = threshold;
        self
    }

    /// While commits come faster than two in this time, the dispatcher collects them at this
    /// interval instead of being woken for each, which spares the writer a system call. Each still
    /// has its own notification. 500 µs by default, and at most a second; zero turns it off.
    pub fn batching_interval(mut self, interval: Duration) -> Self {
        self.limits.batching = interval.min(Duration::from_secs(1));
        self
    }

    /// Starts the watcher and its thread.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a limit out of range, and [`Error::Io`] if the thread
    /// cannot be started.
    pub fn build(self) -> Result<Watcher> {
        let limits = self.limits;
        if limits.transaction_rows > MAX_TRANSACTION_ROWS {
            let problem = format!("must be at most {MAX_TRANSACTION_ROWS}");
            return Err(Error::invalid("max_transaction_rows", problem));
        }
        if limits.subscriber_backlog == 0 {
            return Err(Error::invalid(
                "max_subscriber_backlog",
                "must be at least 1",
            ));
        }
        if limits.dispatcher_backlog == 0 {
            return Err(Error::invalid(
                "max_dispatcher_backlog",
                "must be at least 1",
            ));
        }
        let dispatcher = Arc::new(Dispatcher::start(limits)?);
        Ok(Watcher { dispatcher })
    }
}
