//! One queue: adding to it, and its settings.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::new_job::Template;
use super::record::Record;
use super::{NewJob, ledger, wait_for};
use crate::error::{Error, Result};
use crate::store::tables::job_search::{Condition, Search};
use crate::store::tables::jobs::{self, State};
use crate::store::tables::{queues, schedules, steps};
use crate::store::{OpenTransaction, Store, Tx, json};

/// A named queue, from [`Jobs::queue`](super::Jobs::queue). Its settings are stored, and hold for
/// the workers of every process.
#[derive(Clone, Debug)]
pub struct Queue {
    pub(super) store: Store,
    name: Arc<str>,
}

impl Queue {
    pub(super) fn new(store: Store, name: &str) -> Self {
        let name = name.into();
        Self { store, name }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Commits one job. Gives its id, or that of the unfinished job that has its dedup key.
    pub fn add(&self, job: NewJob) -> Result<u64> {
        Ok(self.add_batch(&[job])?[0])
    }

    /// Commits all of the jobs or none, and gives their ids.
    pub fn add_batch(&self, jobs: &[NewJob]) -> Result<Vec<u64>> {
        let jobs = checked(jobs)?;
        self.store.change(|tx| self.insert(tx, &jobs))
    }

    /// Adds one job inside the program's own transaction, so that both commit or neither does.
    ///
    /// ```
    /// # use rowwatch::jobs::{Jobs, NewJob};
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute("CREATE TABLE users (name)", []))?;
    /// # let mail = Jobs::open(&db)?.queue("mail")?;
    /// db.write(|tx| {
    ///     tx.execute("INSERT INTO users VALUES ('red')", [])?;
    ///     mail.add_in(tx, NewJob::new("welcome", "red")?)
    /// })?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn add_in(&self, tx: impl OpenTransaction, job: NewJob) -> Result<u64> {
        Ok(self.add_batch_in(tx, &[job])?[0])
    }

    /// [`add_batch`](Self::add_batch) inside the program's own transaction.
    pub fn add_batch_in(&self, tx: impl OpenTransaction, jobs: &[NewJob]) -> Result<Vec<u64>> {
        let jobs = checked(jobs)?;
        self.store.change_in(tx, |tx| self.insert(tx, &jobs))
    }

    /// Wakes the queue's jobs that [await](super::Context::await_event) this event, now or later.
    /// The first payload of a name stands: a second call gives `false` and changes nothing.
    pub fn emit_event(&self, name: &str, payload: &(impl Serialize + ?Sized)) -> Result<bool> {
        self.store.write(|tx| self.emit_event_in(tx, name, payload))
    }

    /// [`emit_event`](Self::emit_event) inside the program's own transaction.
    pub fn emit_event_in(
        &self,
        tx: impl OpenTransaction,
        name: &str,
        payload: &(impl Serialize + ?Sized),
    ) -> Result<bool> {
        json::check_name("event name", name)?;
        let (signal, payload) = (
            ledger::event_signal(name),
            json::encode("payload", payload)?,
        );
        self.store
            .change_in(tx, |tx| ledger::raise(tx, &self.name, &signal, &payload))
    }

    /// Forgets an event, so that its name can be emitted again, and tells whether there was one.
    pub fn delete_event(&self, name: &str) -> Result<bool> {
        json::check_name("event name", name)?;
        self.store
            .change(|tx| steps::delete_signal(tx, &self.name, &ledger::event_signal(name)))
    }

    /// [Retries](super::Jobs::retry) every failed job whose dedup key is free, and gives how many.
    pub fn retry_failed(&self) -> Result<u64> {
        let (mut search, mut retried) = (Search::new(Some(&self.name), 0, u64::MAX), 0);
        let find =
            |tx: &mut Tx<'_>| search.next(tx, &[(State::Failed, Condition::None)], usize::MAX);
        self.store.change_each(find, |tx, id| {
            let failed = ledger::lock(tx, id)?.filter(|it| it.row.state == State::Failed);
            match failed.map(|record| ledger::retry(tx, record)) {
                Some(Ok(ids)) => retried += ids.len() as u64,
                Some(Err(Error::InvalidArgument { .. })) | None => {}
                Some(Err(error)) => return Err(error),
            }
            Ok(())
        })?;
        Ok(retried)
    }

    /// Waits until no job is pending or running, and gives `false` after `timeout`. A schedule's tick
    /// that is overdue counts as a pending job, and sleeping jobs do not count.
    pub fn wait_until_empty(&self, timeout: Duration) -> Result<bool> {
        let is_busy = || {
            self.store.read(|tx| {
                let is_overdue = |tx: &mut Tx<'_>| {
                    Ok(schedules::next_tick(tx, &self.name)?.unwrap_or(i64::MAX) <= tx.now()?)
                };
                if jobs::has_pending_or_running(tx, &self.name)? {
                    Ok(true)
                } else {
                    is_overdue(tx)
                }
            })
        };
        let emptied = wait_for(&self.store, timeout, || {
            Ok(((!is_busy()?).then_some(()), None))
        })?;
        Ok(emptied.is_some())
    }

    /// Drops the queue: its jobs, schedules, events and settings. Gives the number of jobs. Those
    /// that are running are cancelled. A large queue goes in several short transactions.
    pub fn delete(&self) -> Result<u64> {
        const JOBS_AT_ONCE: usize = 64;
        let mut removed = 0;
        self.store.change_in_turns(|tx| {
            let some = jobs::some_unawaited(tx, &self.name, JOBS_AT_ONCE)?;
            if some.len() == JOBS_AT_ONCE {
                for id in some {
                    removed += jobs::delete(tx, id)?;
                    steps::delete_of(tx, id)?;
                }
                return Ok(ControlFlow::Continue(()));
            }
            let (children, now) = (jobs::lock_unfinished_children(tx, &self.name)?, tx.now()?);
            // Their parents may be in other queues.
            for mut child in children.into_iter().map(Record::new) {
                child.cancel(now, "its queue was dropped");
                ledger::save(tx, &mut child, now)?;
                removed += u64::from(child.removal_at() == Some(now));
            }
            removed += queues::delete(tx, &self.name)?;
            Ok(ControlFlow::Break(()))
        })?;
        Ok(removed)
    }

    fn insert(&self, tx: &mut Tx<'_>, jobs: &[&Template]) -> Result<Vec<u64>> {
        // Two batches that have the same keys in another order would each wait for the other.
        if jobs
            .iter()
            .filter(|it| it.dedup_key.is_some())
            .nth(1)
            .is_some()
        {
            tx.lock(&format!("dedup:{}", self.name))?;
        }
        let now = tx.now()?;
        jobs.iter()
            .map(|job| ledger::add(tx, &self.name, job, None, now))
            .collect()
    }
}

fn checked(jobs: &[NewJob]) -> Result<Vec<&Template>> {
    jobs.iter().map(NewJob::checked).collect()
}
