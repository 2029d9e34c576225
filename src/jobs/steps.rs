//! Durable steps: work, sleeps and waits that a later run of the handler replays.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::Halt;
use super::ledger::{self, ChildEnd};
use super::record::Record;
use super::{Context, JobError, NewJob, Queue};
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
    /// A crash between the work and the storing runs it again.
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
        let look_up = |tx: &mut Tx<'_>, record: &mut Record, _| steps::get(tx, record.row.id, &key);
        let stored = match self.job.0.row.has_steps {
            true => self.under_lease(look_up)?,
            false => None,
        };
        let value = match stored {
            Some(value) => value,
            None => {
                let value = json::encode("step result", &work()?)?;
                self.under_lease(|tx, record, now| put(tx, record, now, &key, &value))?;
                value
            }
        };
        // So that the first run sees what a replay will.
        Ok(json::decode(&value)?)
    }

    /// Frees the thread until this much time has passed since the first call, across restarts.
    /// Until then it gives an error, which the handler passes on with `?`. It costs no attempt.
    pub fn sleep(&mut self, name: &str, duration: Duration) -> Result<(), JobError> {
        let key = self.key("sleep", name)?;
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
        let wait = self.under_lease(|tx, record, now| {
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
        })?;
        match wait {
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
        self.under_lease(|tx, record, now| {
            let parent = record.row.id;
            once(tx, record, now, &key, |tx| {
                let id = ledger::add(tx, queue.name(), child, Some(parent), now)?;
                steps::put(tx, parent, &format!("child:{id}"), "null").map(|()| id)
            })
        })
    }

    /// Gives the result of a child, and suspends until there is one. The inner error is
    /// [`Error::JobFailed`] if the child has failed or was cancelled.
    pub fn join<T: DeserializeOwned>(&mut self, child: u64) -> Result<Result<T>, JobError> {
        self.check()?;
        let signal = ledger::child_signal(self.job.id(), child);
        let (spawned, end) = self.under_lease(|tx, record, _| {
            let spawned = steps::get(tx, record.row.id, &format!("child:{child}"))?;
            Ok((spawned, steps::signal(tx, &record.row.queue, &signal)?))
        })?;
        spawned.ok_or_else(|| JobError::permanent(Error::not_found("child job", child)))?;
        match end.map(|(_, end)| json::decode(&end)).transpose()? {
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
        let uses = self.uses.entry(format!("{kind}:{name}")).or_default();
        *uses += 1;
        Ok(format!("{kind}:{uses}:{name}"))
    }

    fn suspend<T>(&mut self, until: Option<i64>, signal: Option<String>) -> Result<T, JobError> {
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
    steps::put(tx, record.row.id, key, value)
}
