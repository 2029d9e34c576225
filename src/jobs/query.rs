//! Lists jobs.

use super::record::Record;
use super::{Job, JobStatus, Jobs};
use crate::error::Result;
use crate::store::tables::jobs::{self, State};

const PAGE: usize = 200;

/// Which jobs [`Jobs::list`] gives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct JobQuery {
    queue: Option<String>,
    statuses: Vec<JobStatus>,
    after: u64,
}

impl JobQuery {
    /// Every job that is kept.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only those of this queue.
    pub fn queue(mut self, name: impl Into<String>) -> Self {
        self.queue = Some(name.into());
        self
    }

    /// Adds a status. A job must have one of them.
    pub fn status(mut self, status: JobStatus) -> Self {
        self.statuses.push(status);
        self
    }

    /// Only ids above this one.
    pub fn after(mut self, id: u64) -> Self {
        self.after = id;
        self
    }

    fn allows(&self, status: JobStatus) -> bool {
        self.statuses.is_empty() || self.statuses.contains(&status)
    }
}

impl Jobs {
    /// The jobs that match, oldest first. It reads a page at a time, and ends after an error.
    pub fn list(&self, mut query: JobQuery) -> impl Iterator<Item = Result<Job>> + use<> {
        // One that is past its limit on time is cancelled before that is written down.
        let may_match = |state: &State| {
            let status = JobStatus::of(*state);
            query.allows(status) || (!status.is_finished() && query.allows(JobStatus::Cancelled))
        };
        let states: Vec<State> = State::ALL.into_iter().filter(may_match).collect();
        let queue = query.queue.take();
        let jobs = self.store.pages(query.after, Job::id, move |tx, after| {
            let (rows, now) = (
                jobs::list(tx, queue.as_deref(), &states, after, PAGE)?,
                tx.now()?,
            );
            Ok(rows
                .into_iter()
                .map(|row| Job(Record::as_of(row, now)))
                .collect())
        });
        jobs.filter(move |job| job.as_ref().map_or(true, |it| query.allows(it.status())))
    }
}
