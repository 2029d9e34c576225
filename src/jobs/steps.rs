//! Durable steps: work, sleeps and waits that a later run of the handler replays.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::Halt;
use super::ledger::{self, ChildEnd};
use super::memory::{Failure, Memory};
use super::record::Record;
use super::{Context, JobError, NewJob, Queue, lossless};
use crate::error::{Error, Result};
use crate::store::tables::steps;
use crate::store::{Tx, json, time};

/// How a wait for an event stands. The payload is JSON text.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Wait {
    Until(Option<i64>),
    Payload(String),
    TimedOut,
}

impl Context {
    /// Runs `work` and stores its result, or gives the result that an earlier run has stored. A
    /// name that is used again, as in a loop, is a new step.
    ///
    /// A crash between the work and the storing runs it again. If `work` fails and the handler goes
    /// on to suspend, the replay gets the same error, and only a new attempt runs `work` again. A
    /// result that would not read back from JSON, such as a NaN, fails the job.
    ///
    /// ```
    /// # use rowwatch::jobs::{Context, JobError};
    /// # use std::time::Duration;
    /// fn fulfil(job: &mut Context, order: u64) -> Result<bool, JobError> {
    ///     let receipt: String = job.step("charge", || Ok(format!("receipt-{order}")))?;
    ///     job.sleep("cool off", Duration::from_secs(3600))?;
    ///     let week = Duration::from_secs(7 * 24 * 3600);
    ///     let parcel: Option<String> = job.await_event(&format!("packed-{order}"), Some(week))?;
    ///     Ok(parcel.is_some())
    /// }
    /// ```
    pub fn step<T>(
        &mut self,
        name: &str,
        work: impl FnOnce() -> Result<T, JobError>,
    ) -> Result<T, JobError>
    where
        T: Serialize + DeserializeOwned,
    {
        let key = self.key("step", name)?;
        if let Some(value) = self.recall(&key)? {
            return Ok(value);
        }
        if self.job.0.row.has_steps {
            let [value, failure] = self.under_lease(|tx, record, _| {
                Ok([
                    steps::get(tx, record.row.id, &key)?,
                    steps::get(tx, record.row.id, &Failure::key(&key))?,
                ])
            })?;
            let failure = failure.map(|it| json::decode::<Failure>(&it)).transpose()?;
            match (value, failure.and_then(|it| it.again(&self.job.0.row))) {
                (Some(value), _) => return Ok(json::decode(&value)?),
                (None, Some(error)) => return Err(error),
                (None, None) => {}
            }
        }
        let result = work().inspect_err(|error| {
            self.memory
                .failures
                .push((Failure::key(&key), Failure::of(&self.job.0.row, error)));
        })?;
        let value = json::encode("step result", &result)?;
        // Read back, so that the first run sees what a replay will. Running it again would not mend it.
        let result = lossless::check(&result, &value).and_then(|()| serde_json::from_str(&value));
        let result = result.map_err(|error| {
            JobError::permanent(format!(
                "the result of the step {name:?} would not read back: {error}"
            ))
        })?;
        self.under_lease(|tx, record, now| put(tx, record, now, &key, &value))?;
        Ok(result)
    }

    /// Frees the thread until this much time has passed since the first call, across restarts.
    /// Until then it gives an error, which the handler passes on with `?`. It costs no attempt.
    pub fn sleep(&mut self, name: &str, duration: Duration) -> Result<(), JobError> {
        let key = self.key("sleep", name)?;
        if self
            .recall::<i64>(&key)?
            .is_some_and(|until| Some(until) <= self.job.0.row.claimed_at)
        {
            return Ok(());
        }
        let until = self.under_lease(|tx, record, now| {
            let until: i64 = once(tx, record, now, &key, |_| Ok(now + time::micros(duration)))?;
            Ok((until > now).then_some(until))
        })?;
        until.map_or(Ok(()), |_| self.suspend(until, None))
    }

    /// Gives the payload of an event of the job's queue, which may have been
    /// [emitted](Queue::emit_event) already, or `None` after `timeout`. It suspends as
    /// [`sleep`](Self::sleep) does, and a later run gets the same answer.
    pub fn await_event<T: DeserializeOwned>(
        &mut self,
        name: &str,
        timeout: Option<Duration>,
    ) -> Result<Option<T>, JobError> {
        let (key, signal) = (self.key("await", name)?, ledger::event_signal(name));
        let over = self
            .recall(&key)?
            .filter(|it| !matches!(it, Wait::Until(_)));
        let look = |tx: &mut Tx<'_>, record: &mut Record, now| {
            let begin = |_: &mut Tx<'_>| Ok(Wait::Until(timeout.map(|it| now + time::micros(it))));
            let until = match once(tx, record, now, &key, begin)? {
                Wait::Until(until) => until,
                over => return Ok(over),
            };
            let over = match steps::signal(tx, &record.row.queue, &signal)? {
                Some((at, payload)) if until.is_none_or(|until| at <= until) => {
                    Wait::Payload(payload)
                }
                _ if until.is_some_and(|until| until <= now) => Wait::TimedOut,
                _ => return Ok(Wait::Until(until)),
            };
            put(tx, record, now, &key, &serde_json::to_string(&over)?).map(|()| over)
        };
        match over.map_or_else(|| self.under_lease(look), Ok)? {
            Wait::Until(until) => self.suspend(until, Some(signal)),
            Wait::Payload(payload) => Ok(Some(json::decode(&payload)?)),
            Wait::TimedOut => Ok(None),
        }
    }

    /// Adds a child job to this job's queue, exactly once, and gives its id. A child cannot have a
    /// dedup key, and goes on if its parent is cancelled.
    pub fn spawn(&mut self, name: &str, child: NewJob) -> Result<u64, JobError> {
        self.spawn_on(&self.queue.clone(), name, child)
    }

    /// Like [`spawn`](Self::spawn), on another queue of the same database.
    pub fn spawn_on(&mut self, queue: &Queue, name: &str, child: NewJob) -> Result<u64, JobError> {
        let (key, child) = (self.key("spawn", name)?, child.checked()?);
        if child.dedup_key.is_some() {
            return Err(JobError::permanent(Error::invalid(
                "child job",
                "it cannot have a dedup key",
            )));
        }
        if let Some(id) = self.recall(&key)? {
            return Ok(id);
        }
        self.under_lease(|tx, record, now| {
            let parent = record.row.id;
            once(tx, record, now, &key, |tx| {
                let id = ledger::add(tx, queue.name(), child, Some(parent), now)?;
                steps::put(tx, parent, &format!("child:{id}"), "null", now).map(|()| id)
            })
        })
    }

    /// Gives the result of a child, and suspends until there is one. The inner error is
    /// [`Error::JobFailed`] if the child has failed or was cancelled.
    ///
    /// While many children are unfinished, the parent wakes up to 2 s late, so that it replays a
    /// few times and not once for each.
    pub fn join<T: DeserializeOwned>(&mut self, child: u64) -> Result<Result<T>, JobError> {
        self.check()?;
        let signal = ledger::child_signal(self.job.id(), child);
        let mut end = self.recall(&signal)?;
        if end.is_none() {
            let (spawned, stored) = self.under_lease(|tx, record, _| {
                let spawned = steps::get(tx, record.row.id, &format!("child:{child}"))?;
                Ok((spawned, steps::signal(tx, &record.row.queue, &signal)?))
            })?;
            spawned.ok_or_else(|| JobError::permanent(Error::not_found("child job", child)))?;
            end = stored.map(|(_, end)| json::decode(&end)).transpose()?;
        }
        match end {
            None => self.suspend(None, Some(signal)),
            Some(ChildEnd::Result(result)) => Ok(json::decode(&result)),
            Some(ChildEnd::Error(reason)) => Ok(Err(Error::JobFailed {
                id: child,
                reason: reason.into(),
            })),
        }
    }

    fn key(&mut self, kind: &str, name: &str) -> Result<String, JobError> {
        self.check()?;
        json::check_name("step name", name).map_err(JobError::permanent)?;
        Ok(self.memory.key(kind, name))
    }

    /// What an earlier run has stored. After `None` the database must still be asked.
    fn recall<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, JobError> {
        if self.job.0.row.has_steps && self.memory.stored.is_none() {
            self.memory.stored =
                Some(self.under_lease(|tx, record, _| Memory::load(tx, &record.row))?);
        }
        let stored = self.memory.stored.as_ref().and_then(|it| it.get(key));
        Ok(stored.map(|it| json::decode(it)).transpose()?)
    }

    fn suspend<T>(&mut self, until: Option<i64>, signal: Option<String>) -> Result<T, JobError> {
        for (key, failure) in std::mem::take(&mut self.memory.failures) {
            self.under_lease(|tx, record, now| {
                put(tx, record, now, &key, &serde_json::to_string(&failure)?)
            })?;
        }
        let halt = self.suspension.insert(Halt::Suspended { until, signal });
        Err(JobError(halt.clone()))
    }
}

/// The stored value of a step, which `make` gives the first time.
fn once<T: Serialize + DeserializeOwned>(
    tx: &mut Tx<'_>,
    record: &mut Record,
    now: i64,
    key: &str,
    make: impl FnOnce(&mut Tx<'_>) -> Result<T>,
) -> Result<T> {
    if let Some(stored) = steps::get(tx, record.row.id, key)? {
        return json::decode(&stored);
    }
    let value = make(tx)?;
    put(tx, record, now, key, &serde_json::to_string(&value)?).map(|()| value)
}

fn put(tx: &mut Tx<'_>, record: &mut Record, now: i64, key: &str, value: &str) -> Result<()> {
    if !std::mem::replace(&mut record.row.has_steps, true) {
        ledger::save(tx, record, now)?;
    }
    steps::put(tx, record.row.id, key, value, now)
}
