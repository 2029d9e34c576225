//! Lists jobs, and deletes those that have finished.

use std::time::Duration;

use super::record::Record;
use super::{Job, JobStatus, Jobs, ledger};
use crate::error::Result;
use crate::store::tables::jobs::{self, JobRow, State};
use crate::store::{Tx, time};

const PAGE: usize = 200;

/// Which jobs [`Jobs::list`] gives, or [`Jobs::purge`] deletes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct JobQuery {
    queue: Option<String>,
    statuses: Vec<JobStatus>,
    after: u64,
    through: Option<u64>,
    finished_for: Option<i64>,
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

    /// Only the job with this id.
    pub fn id(mut self, id: u64) -> Self {
        (self.after, self.through) = (id.saturating_sub(1), Some(id));
        self
    }

    /// Only those that finished at least this long ago.
    pub fn older_than(mut self, age: Duration) -> Self {
        self.finished_for = Some(time::micros(age));
        self
    }

    /// The next jobs that may match.
    fn page(&self, tx: &mut Tx<'_>, after: u64) -> Result<Vec<JobRow>> {
        // One that is past its limit on time is cancelled before that is written down.
        let may_match = |state: &State| {
            let status = JobStatus::of(*state);
            self.allows(status) || (!status.is_finished() && self.allows(JobStatus::Cancelled))
        };
        let states: Vec<State> = State::ALL.into_iter().filter(may_match).collect();
        let ids = after.saturating_add(1)..=self.through.unwrap_or(u64::MAX);
        jobs::list(tx, self.queue.as_deref(), &states, ids, PAGE)
    }

    fn matches(&self, job: &Record, now: i64) -> bool {
        let is_old = |age| job.row.finished_at.is_some_and(|at| at <= now - age);
        self.allows(JobStatus::of(job.row.state)) && self.finished_for.is_none_or(is_old)
    }

    fn allows(&self, status: JobStatus) -> bool {
        self.statuses.is_empty() || self.statuses.contains(&status)
    }
}

impl Jobs {
    /// The jobs that match, oldest first. It reads a page at a time, and ends after an error.
    pub fn list(&self, query: JobQuery) -> impl Iterator<Item = Result<Job>> + use<> {
        let judged = self.store.pages(
            query.after,
            |it: &(Job, bool)| it.0.id(),
            move |tx, after| {
                let (rows, now) = (query.page(tx, after)?, tx.now()?);
                let records = rows.into_iter().map(|row| Record::as_of(row, now));
                Ok(records
                    .map(|it| (query.matches(&it, now), it))
                    .map(|(matches, it)| (Job(it), matches))
                    .collect())
            },
        );
        judged.filter_map(|it| it.map(|(job, matches)| matches.then_some(job)).transpose())
    }

    /// Deletes the finished jobs that match, a few hundred to a transaction, and gives how many.
    /// Those that have not finished stay.
    pub fn purge(&self, query: JobQuery) -> Result<u64> {
        let (mut after, mut deleted) = (query.after, 0);
        loop {
            let last = self.store.change(|tx| {
                let (page, now) = (query.page(tx, after)?, tx.now()?);
                let (last, is_meant) = (page.last().map(|it| it.id), |it: &Record| {
                    it.is_finished() && query.matches(it, now)
                });
                for seen in page
                    .into_iter()
                    .map(|row| Record::as_of(row, now))
                    .filter(is_meant)
                {
                    let Some(mut record) = ledger::lock(tx, seen.row.id)? else {
                        continue;
                    };
                    if record.expire(now) {
                        ledger::save(tx, &mut record, now)?;
                    }
                    if is_meant(&record) {
                        ledger::remove(tx, &record.row)?;
                        deleted += 1;
                    }
                }
                Ok(last)
            })?;
            let Some(last) = last else {
                return Ok(deleted);
            };
            after = last;
        }
    }
}
