//! Work that is enqueued with a commit, and run by plain threads in any number of processes.
//!
//! Start at [`Jobs`], or at [the guide](crate::guide::jobs).

mod context;
mod error;
#[cfg(feature = "delivery")]
pub(crate) mod failed;
mod history;
mod job;
mod lease_expiry;
mod ledger;
mod lossless;
mod memory;
mod new_job;
mod query;
mod queue;
mod record;
mod schedule;
mod settings;
mod steps;
mod ticks;
mod worker;

use std::time::{Duration, Instant};

pub use context::Context;
pub use error::JobError;
pub use history::{StepInfo, StepKind};
pub use job::{Job, JobStatus};
pub use new_job::NewJob;
pub use query::JobQuery;
pub use queue::Queue;
pub use schedule::Schedule;
pub use settings::RateLimit;
pub use ticks::{SCHEDULE_HEADER, ScheduleInfo, ScheduleQuery};
pub use worker::{Worker, WorkerBuilder};

use crate::error::{Error, Result};
use crate::store::tables::{JOBS, jobs, queues};
use crate::store::{Backend, QueueInfo, Stop, Store, Tx, json, time};
use record::Record;

/// The queues of one database. Clones share its connections.
///
/// ```
/// use rowwatch::jobs::{Jobs, NewJob};
/// use std::time::Duration;
///
/// let jobs = Jobs::open(&rowwatch::Database::open_in_memory()?)?;
/// let queue = jobs.queue("maths")?;
/// let worker = queue.worker().handle("double", |_, n: u32| Ok(2 * n)).start()?;
///
/// let id = queue.add(NewJob::new("double", &21)?)?;
/// let job = jobs.wait(id, Duration::from_secs(60))?.expect("in time");
/// assert_eq!(job.result::<u32>()?, Some(42));
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Jobs {
    pub(crate) store: Store,
}

impl Jobs {
    /// Opens the [`Store`].
    pub fn open(backend: &(impl Backend + ?Sized)) -> Result<Self> {
        Store::open(backend).map(|store| Self { store })
    }

    /// The queue of this name. It needs no creating.
    pub fn queue(&self, name: &str) -> Result<Queue> {
        json::check_name("queue name", name)?;
        Ok(Queue::new(self.store.clone(), name))
    }

    /// The queues that have jobs, settings or schedules, by name.
    pub fn queues(&self) -> Result<Vec<QueueInfo>> {
        self.store.read(queues::list)
    }

    /// A job as it is now, unless it never was or has been removed.
    pub fn get(&self, id: u64) -> Result<Option<Job>> {
        self.store.read(|tx| Ok(look_up(tx, id)?.0.map(Job)))
    }

    /// Waits until a job has completed, failed for good or been cancelled, in any process. Gives
    /// `None` after `timeout`.
    ///
    /// # Errors
    /// [`Error::NotFound`], also if the job is removed as it finishes.
    pub fn wait(&self, id: u64, timeout: Duration) -> Result<Option<Job>> {
        self.wait_until(id, timeout, |job| job.status().is_finished())
    }

    /// Like [`wait`](Self::wait), for any condition, such as a status or some progress. A state
    /// that lasts only a moment may pass unseen.
    pub fn wait_until(
        &self,
        id: u64,
        timeout: Duration,
        mut is_met: impl FnMut(&Job) -> bool,
    ) -> Result<Option<Job>> {
        wait_for(&self.store, timeout, || {
            let (record, now) = self.store.read(|tx| look_up(tx, id))?;
            let job = Job(record.ok_or_else(|| Error::not_found("job", id))?);
            let expires_in = job.0.limit().map(|(at, _)| time::duration(at - now));
            Ok((is_met(&job).then_some(job), expires_in))
        })
    }

    /// Cancels a job, and gives `false` if it had finished. A handler that is running it is told
    /// through [`Context::is_cancelled`], and what it returns is ignored.
    ///
    /// # Errors
    /// [`Error::NotFound`].
    pub fn cancel(&self, id: u64) -> Result<bool> {
        self.store.change(|tx| {
            let (mut record, now) = (lock(tx, id)?, tx.now()?);
            let is_cancelled = record.cancel(now, "cancelled by hand");
            if is_cancelled {
                ledger::save(tx, &mut record, now)?;
            }
            Ok(is_cancelled)
        })
    }

    /// Gives a failed or cancelled job its attempts again. The steps that it has done stay done, and
    /// its children that have failed are retried with it.
    ///
    /// # Errors
    /// [`Error::NotFound`], and [`Error::InvalidArgument`] if the job has another status or an
    /// unfinished job has its dedup key.
    pub fn retry(&self, id: u64) -> Result<()> {
        self.store.change(|tx| {
            let record = lock(tx, id)?;
            ledger::retry(tx, record).map(drop)
        })
    }

    /// [`Queue::retry_failed`] on every queue.
    pub fn retry_failed(&self) -> Result<u64> {
        let queues = self.queues()?.into_iter().filter(|it| it.failed > 0);
        queues.map(|it| self.queue(&it.name)?.retry_failed()).sum()
    }
}

fn lock(tx: &mut Tx<'_>, id: u64) -> Result<Record> {
    ledger::lock(tx, id)?.ok_or_else(|| Error::not_found("job", id))
}

/// A job as it stands now, and the store's time.
fn look_up(tx: &mut Tx<'_>, id: u64) -> Result<(Option<Record>, i64)> {
    let now = tx.now()?;
    Ok((jobs::get(tx, id)?.map(|row| Record::as_of(row, now)), now))
}

/// Calls `look` now, after each commit to the jobs, and after the time that it gives, until it
/// finds something. It sits out an outage.
fn wait_for<T>(
    store: &Store,
    timeout: Duration,
    mut look: impl FnMut() -> Result<(Option<T>, Option<Duration>)>,
) -> Result<Option<T>> {
    const RETRY: Duration = Duration::from_millis(200);
    let (deadline, wake) = (time::deadline(timeout), store.wake_on(JOBS)?);
    loop {
        let is_last = Instant::now() >= deadline;
        let again_in = match look() {
            Ok((found, _)) if found.is_some() || is_last => return Ok(found),
            Ok((_, again_in)) => again_in,
            Err(error) if error.is_transient() && !is_last => Some(RETRY),
            Err(error) => return Err(error),
        };
        let until = again_in.map_or(deadline, |it| deadline.min(time::deadline(it)));
        wake.wait(Some(until), &Stop::never())?;
    }
}
