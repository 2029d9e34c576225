//! Lists jobs, and deletes those that have finished.

use std::time::Duration;

use super::record::Record;
use super::{Job, JobStatus, Jobs, ledger};
use crate::error::Result;
use crate::store::tables::job_search::{Condition, Search};
use crate::store::tables::jobs::{self, State};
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

    fn search(&self) -> Search {
        Search::new(
            self.queue.as_deref(),
            self.after,
            self.through.unwrap_or(u64::MAX),
        )
    }

    /// The stored states in which a job may match.
    fn states(&self, now: i64, must_be_finished: bool) -> Vec<(State, Condition)> {
        let condition = |state| {
            let status = JobStatus::of(state);
            match (status.is_finished(), self.allows(status), self.finished_for) {
                (true, true, Some(age)) => Some(Condition::FinishedBy(now - age)),
                (true, is_allowed, _) => is_allowed.then_some(Condition::None),
                (false, true, None) if !must_be_finished => Some(Condition::None),
                // One that is past its limit on time is cancelled before that is written down.
                (false, ..) => self
                    .allows(JobStatus::Cancelled)
                    .then_some(Condition::TimerBy(now)),
            }
        };
        State::ALL
            .into_iter()
            .filter_map(|it| Some((it, condition(it)?)))
            .collect()
    }

    /// Gives `None` at the end.
    fn page(&self, tx: &mut Tx<'_>, search: &mut Search) -> Result<Option<Vec<Job>>> {
        let now = tx.now()?;
        let ids = search.next(tx, &self.states(now, false), PAGE)?;
        let records = jobs::get_all(tx, &ids)?
            .into_iter()
            .map(|row| Record::as_of(row, now));
        let matching = records.filter(|it| self.matches(it, now)).map(Job);
        Ok((!ids.is_empty()).then(|| matching.collect()))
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
        let (store, mut search) = (self.store.clone(), Some(query.search()));
        let next_page = move || match store
            .read(|tx| search.as_mut().map_or(Ok(None), |it| query.page(tx, it)))
        {
            Ok(page) => Some(Vec::from_iter(page?.into_iter().map(Ok))),
            Err(error) => search.take().map(|_| vec![Err(error)]),
        };
        std::iter::from_fn(next_page).flatten()
    }

    /// Deletes the finished jobs that match, in short transactions, and gives how many. Those that
    /// have not finished stay.
    pub fn purge(&self, query: JobQuery) -> Result<u64> {
        let (mut search, mut deleted) = (query.search(), 0);
        let find = |tx: &mut Tx<'_>| {
            let states = query.states(tx.now()?, true);
            search.next(tx, &states, usize::MAX)
        };
        self.store.change_each(find, |tx, id| {
            let (Some(mut record), now) = (ledger::lock(tx, id)?, tx.now()?) else {
                return Ok(());
            };
            if record.expire(now) {
                ledger::save(tx, &mut record, now)?;
            }
            if record.is_finished() && query.matches(&record, now) {
                ledger::remove(tx, &record.row)?;
                deleted += 1;
            }
            Ok(())
        })?;
        Ok(deleted)
    }
}
