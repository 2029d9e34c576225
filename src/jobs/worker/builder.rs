//! A worker's handlers and settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handlers::{Handler, Handlers};
use super::leases::Leases;
use super::shift::Plan;
use super::{Worker, threads};
use crate::error::{Error, Result};
use crate::jobs::{Context, Job, JobError, Queue};
use crate::store::{json, time};

const MAX_CONCURRENCY: usize = 1024;
const SHORTEST_LEASE: Duration = Duration::from_millis(100);

impl Queue {
    /// Prepares a worker for this queue.
    pub fn worker(&self) -> WorkerBuilder {
        WorkerBuilder {
            queue: self.clone(),
            handlers: Handlers::default(),

            concurrency: 1,
            lease: Duration::from_secs(30),
        }
    }
}

/// A worker that has not started, from [`Queue::worker`].
#[must_use = "the worker runs only after `start`"]
pub struct WorkerBuilder {
    queue: Queue,
    handlers: Handlers,
    concurrency: usize,
    lease: Duration,
}

impl WorkerBuilder {
    /// Sets the handler for jobs of this name. Jobs of other names are left for other workers.
    ///
    /// An error, a panic, or a payload that is not a `P` costs the job an attempt.
    pub fn handle<P: DeserializeOwned, R: Serialize>(
        mut self,
        name: impl Into<String>,
        handler: impl Fn(&mut Context, P) -> Result<R, JobError> + Send + Sync + 'static,
    ) -> Self {
        let typed = erased(move |context| handler(context, context.job().payload()?));
        self.handlers.by_name.insert(name.into(), typed);
        self
    }

    /// Sets the handler for jobs of every name that has none of its own.
    pub fn handle_others<R: Serialize>(
        mut self,
        handler: impl Fn(&mut Context) -> Result<R, JobError> + Send + Sync + 'static,
    ) -> Self {
        self.handlers.others = Some(erased(handler));
        self
    }

    /// The jobs that it runs at once, each on a thread: 1 by default, and at most 1,024.
    pub fn concurrency(mut self, jobs: usize) -> Self {
        self.concurrency = jobs;
        self
    }

    /// How long a job stays this worker's without a sign of life: 30 s by default, and at least
    /// 100 ms. It is renewed after each third of that. Another worker takes the job a second after it
    /// has found the lease expired.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    /// Calls `listener` once this worker has committed that a job is completed.
    pub fn on_completed(mut self, listener: impl Fn(&Job) + Send + Sync + 'static) -> Self {
        self.handlers.on_completed = Some(Arc::new(listener));
        self
    }

    /// Calls `listener` once this worker has committed that an attempt has failed. The job is
    /// pending if it has attempts left, and otherwise failed.
    pub fn on_failed(mut self, listener: impl Fn(&Job) + Send + Sync + 'static) -> Self {
        self.handlers.on_failed = Some(Arc::new(listener));
        self
    }

    /// Calls `listener`, on the handler's thread, after each
    /// [`set_progress`](Context::set_progress).
    pub fn on_progress(mut self, listener: impl Fn(&Job) + Send + Sync + 'static) -> Self {
        self.handlers.on_progress = Some(Arc::new(listener));
        self
    }

    /// Starts its threads.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] without a handler, or for a setting out of range.
    pub fn start(self) -> Result<Worker> {
        self.check()?;
        threads::start(Plan {
            queue: self.queue,
            handlers: Arc::new(self.handlers),
            threads: self.concurrency,
            leases: Leases::default(),
            lease: time::duration(time::micros(self.lease)),
        })
    }

    fn check(&self) -> Result<()> {
        if self.handlers.by_name.is_empty() && self.handlers.others.is_none() {
            return Err(Error::invalid("worker", "it has no handler"));
        }
        if !(1..=MAX_CONCURRENCY).contains(&self.concurrency) {
            return Err(Error::invalid("concurrency", "must be from 1 to 1024"));
        }
        if self.lease < SHORTEST_LEASE {
            return Err(Error::invalid("lease", "must be at least 100 ms"));
        }
        self.handlers
            .by_name
            .keys()
            .try_for_each(|name| json::check_name("job name", name))
    }
}

fn erased<R: Serialize>(
    handler: impl Fn(&mut Context) -> Result<R, JobError> + Send + Sync + 'static,
) -> Handler {
    // The work is done, so running it again would not mend its result.
    Box::new(move |context| json::encode("result", &handler(context)?).map_err(JobError::permanent))
}

impl fmt::Debug for WorkerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerBuilder")
            .field("queue", &self.queue.name())
            .field("handlers", &self.handlers.by_name.keys())
            .field("concurrency", &self.concurrency)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
