//! What is stored with a queue: its pause, its limits, and the defaults for its jobs.

use std::time::Duration;

use super::Queue;
use crate::error::{Error, Result};
use crate::store::tables::queues::{self, Settings};
use crate::store::{Backoff, Tx, time};

/// How fast a queue's jobs may start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RateLimit {
    jobs: u64,
    window: Duration,
}

impl RateLimit {
    /// At most so many starts within any window of this length. A retry, and the end of a sleep,
    /// count as starts.
    pub fn new(jobs: u64, window: Duration) -> Self {
        Self { jobs, window }
    }
}

impl Queue {
    /// Keeps jobs from starting. Those that are running go on, and jobs can still be added.
    pub fn pause(&self) -> Result<()> {
        self.set(|settings| settings.is_paused = true)
    }

    /// Ends a pause.
    pub fn resume(&self) -> Result<()> {
        self.set(|settings| settings.is_paused = false)
    }

    /// Limits how many jobs run at once across all processes, or lifts the limit.
    pub fn set_max_running(&self, jobs: Option<u64>) -> Result<()> {
        if jobs == Some(0) {
            return Err(Error::invalid("max_running", "must be at least 1"));
        }
        self.set(|settings| settings.max_running = jobs)
    }

    /// Limits how fast jobs start across all processes, or lifts the limit.
    pub fn set_rate_limit(&self, limit: Option<RateLimit>) -> Result<()> {
        let rate = limit.map(|it| (it.jobs, time::micros(it.window)));
        if matches!(rate, Some((0, _) | (_, 0))) {
            return Err(Error::invalid(
                "rate limit",
                "its jobs and its window must be above zero",
            ));
        }
        self.set(|settings| settings.rate = rate)
    }

    /// Sets or lifts the [attempts](super::NewJob::max_attempts) of the jobs that have none of
    /// their own. Like each default, it holds for the unfinished jobs that are there already.
    ///
    /// ```
    /// # let mail = rowwatch::jobs::Jobs::open(&rowwatch::Database::open_in_memory()?)?.queue("mail")?;
    /// mail.set_default_attempts(Some(10))?;
    /// mail.set_default_keep_for(Some(std::time::Duration::from_secs(24 * 3600)))?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn set_default_attempts(&self, attempts: Option<u32>) -> Result<()> {
        if attempts == Some(0) {
            return Err(Error::invalid("max_attempts", "must be at least 1"));
        }
        self.set(|settings| settings.defaults.max_attempts = attempts)
    }

    /// Sets or lifts the default for [`NewJob::backoff`](super::NewJob::backoff).
    pub fn set_default_backoff(&self, backoff: Option<Backoff>) -> Result<()> {
        self.set(|settings| settings.defaults.backoff = backoff.map(|it| it.0))
    }

    /// Sets or lifts the default for [`NewJob::timeout`](super::NewJob::timeout).
    pub fn set_default_timeout(&self, timeout: Option<Duration>) -> Result<()> {
        self.set(|settings| settings.defaults.timeout_us = timeout.map(time::micros))
    }

    /// Sets or lifts the default for [`NewJob::keep_for`](super::NewJob::keep_for). To remove the
    /// jobs that have finished already, [purge](super::Jobs::purge) them.
    pub fn set_default_keep_for(&self, time: Option<Duration>) -> Result<()> {
        self.set(|settings| settings.defaults.keep_us = time.map(time::micros))
    }

    /// Whether a job that finishes appends `job.completed`, `job.failed` or `job.cancelled` to the
    /// journal, in the same transaction. The key is its id, and the payload is the [`Job`](super::Job).
    /// It is off by default.
    #[cfg(feature = "journal")]
    pub fn set_outcome_events(&self, appends: bool) -> Result<()> {
        self.set(|settings| settings.defaults.appends_outcome = appends)
    }

    /// Orders changes to the settings, and claims under a limit.
    pub(super) fn lock(&self, tx: &mut Tx<'_>) -> Result<()> {
        tx.lock(&format!("queue:{}", self.name()))
    }

    fn set(&self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        self.store.change(|tx| {
            self.lock(tx)?;
            let mut settings = queues::settings(tx, self.name())?;
            change(&mut settings);
            queues::save(tx, self.name(), settings)
        })
    }
}
