//! What a handler knows of its job, and how it writes under its lease.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::error::Halt;
use super::lease_expiry::LeaseExpiry;
use super::memory::Memory;
use super::record::{Claim, Record};
use super::{Job, JobError, Queue, ledger};
use crate::error::Result;
use crate::store::{Backoff, Stop, Tx, json, time};

pub(super) type JobCallback = Arc<dyn Fn(&Job) + Send + Sync>;

/// A handler's view of the job that it is running.
///
/// After a retry or a suspension the handler runs again from its start, and each
/// [`step`](Self::step) that is done gives its stored result.
pub struct Context {
    pub(super) job: Job,
    pub(super) queue: Queue,
    pub(super) claim: Claim,
    /// Due once the job is no longer this run's.
    pub(super) cancelled: Stop,
    pub(super) expiry: LeaseExpiry,
    pub(super) on_progress: Option<JobCallback>,
    pub(super) memory: Memory,
    /// It stands even if the handler swallows the error.
    pub(super) suspension: Option<Halt>,
}

impl Context {
    /// The job, as it was when this run began.
    pub fn job(&self) -> &Job {
        &self.job
    }

    /// The job's queue.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Whether this run no longer counts: the job was cancelled, has timed out or has lost its
    /// lease, or the worker's stop has passed its deadline. A thread cannot be ended from outside,
    /// so a long handler should ask now and then, and return an error. If the job is still this
    /// worker's, it is then handed back at no cost.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.is_due() || self.expiry.is_over()
    }

    /// Blocks until [`is_cancelled`](Self::is_cancelled), and gives `false` after `timeout`.
    pub fn wait_for_cancel(&self, timeout: Duration) -> bool {
        const EXPIRY_CHECK: Duration = Duration::from_millis(100);
        let deadline = time::deadline(timeout);
        while !self.is_cancelled()
            && let Some(left) = deadline.checked_duration_since(Instant::now())
        {
            self.cancelled.sleep(left.min(EXPIRY_CHECK));
        }
        self.is_cancelled()
    }

    /// Stores how far the job has come, for any process to read.
    pub fn set_progress(&mut self, progress: &(impl Serialize + ?Sized)) -> Result<(), JobError> {
        let progress = json::encode("progress", progress)?;
        let job = self.under_lease(|tx, record, now| {
            record.row.progress = Some(progress.clone());
            ledger::save(tx, record, now)?;
            Ok(Job(record.clone()))
        })?;
        self.on_progress
            .iter()
            .for_each(|callback| notify(callback, &job));
        Ok(())
    }

    /// Why the worker has told this run to end, if the job turns out to be still ours.
    pub(super) fn interruption(&self) -> Option<&'static str> {
        match (self.cancelled.is_due(), self.expiry.was_found_over()) {
            (true, _) => Some("its worker was stopped"),
            (_, true) => Some("its lease could not be renewed in time"),
            _ => None,
        }
    }

    /// Fails once this run is to end.
    pub(super) fn check(&self) -> Result<(), JobError> {
        match &self.suspension {
            Some(halt) => Err(JobError(halt.clone())),
            // A lease that has run out may still be ours, which the next write will show.
            None if self.cancelled.is_due() => Err(lost()),
            None => Ok(()),
        }
    }

    /// Runs `work` with the job locked, if it is still ours. It sits out an outage, so `work` may
    /// run again after a commit.
    pub(super) fn under_lease<T>(
        &self,
        mut work: impl FnMut(&mut Tx<'_>, &mut Record, i64) -> Result<T>,
    ) -> Result<T, JobError> {
        let mut outages = 0;
        loop {
            let outcome = self.queue.store.change(|tx| {
                let (record, now) = (ledger::lock_held(tx, self.claim)?, tx.now()?);
                record
                    .map(|mut record| work(tx, &mut record, now))
                    .transpose()
            });
            match outcome {
                Err(error) if error.is_transient() && !self.is_cancelled() => outages += 1,
                outcome => return outcome?.ok_or_else(lost),
            }
            self.cancelled.sleep(Backoff::for_outages().pause(outages));
        }
    }
}

fn lost() -> JobError {
    "the job was cancelled, has timed out or has lost its lease".into()
}

pub(super) fn notify(callback: &JobCallback, job: &Job) {
    if let Err(error) = crate::error::catch(|| callback(job)) {
        log::error!("a callback for job {} {error}", job.id());
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("job", &self.job.id())
            .finish_non_exhaustive()
    }
}
