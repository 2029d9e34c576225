//! A job before it is added.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::Record;
use crate::error::{Error, Result};
use crate::store::tables::jobs::{JobRow, State};
use crate::store::tables::options::Options;
use crate::store::{Backoff, json, time};

const RESERVED_PREFIX: &str = "rowwatch-";

/// A job to add.
///
/// Its payload may have 16 MiB and 100 levels, and its name and dedup key 1,024 bytes each.
/// Its attempts, backoff, timeout and time to be kept override the defaults of its queue.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct NewJob(pub(super) Template);

/// A schedule stores it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Template {
    pub name: String,
    pub payload: String,
    pub dedup_key: Option<String>,
    pub headers: BTreeMap<String, String>,
    priority: i32,
    delay_us: i64,
    options: Options,
}

impl NewJob {
    /// A job for the handler of this name, whose payload is `payload` as JSON.
    pub fn new(name: impl Into<String>, payload: &(impl Serialize + ?Sized)) -> Result<Self> {
        Self::of(name.into(), json::encode("payload", payload)?)
    }

    /// A job whose payload is this text. Only line breaks and tabs between values change: they
    /// become spaces.
    pub fn from_json(name: impl Into<String>, payload: &str) -> Result<Self> {
        Self::of(name.into(), json::accept("payload", payload)?)
    }

    /// Keeps it from starting for this long.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.0.delay_us = time::micros(delay);
        self
    }

    /// Higher ones start first, and equal ones oldest first. The default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.0.priority = priority;
        self
    }

    /// While a job of the queue with this key is unfinished, adding gives that job's id instead.
    pub fn dedup_key(mut self, key: impl Into<String>) -> Self {
        self.0.dedup_key = Some(key.into());
        self
    }

    /// How often it may fail: 3 times by default. With 1 it is never retried.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.0.options.max_attempts = Some(attempts);
        self
    }

    /// The pauses between attempts: by default from 1 s, doubling up to an hour, with jitter.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.0.options.backoff = Some(backoff.0);
        self
    }

    /// Fails an attempt whose handler runs for longer than this at a stretch.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.options.timeout_us = Some(time::micros(timeout));
        self
    }

    /// Cancels it if it has not started this long after it was due.
    pub fn max_wait(mut self, limit: Duration) -> Self {
        self.0.options.max_wait_us = Some(time::micros(limit));
        self
    }

    /// Cancels it if it has not finished this long after its first start, retries and sleeps
    /// included.
    pub fn max_duration(mut self, limit: Duration) -> Self {
        self.0.options.max_duration_us = Some(time::micros(limit));
        self
    }

    /// Adds text that travels with it, such as a trace context. Names that start with `rowwatch-`
    /// are reserved.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.headers.insert(name.into(), value.into());
        self
    }

    /// Removes it as it completes. One that fails or is cancelled is kept.
    pub fn remove_on_completion(mut self) -> Self {
        self.0.options.remove_on_completion = true;
        self
    }

    /// Removes it this long after it has finished in any way. By default it is kept for good.
    pub fn keep_for(mut self, time: Duration) -> Self {
        self.0.options.keep_us = Some(time::micros(time));
        self
    }

    fn of(name: String, payload: String) -> Result<Self> {
        json::check_name("job name", &name)?;
        Ok(Self(Template {
            name,
            payload,
            ..Template::default()
        }))
    }

    pub(super) fn checked(&self) -> Result<&Template> {
        json::check_key("dedup key", self.0.dedup_key.as_deref().unwrap_or_default())?;
        if self.0.options.max_attempts == Some(0) {
            return Err(Error::invalid("max_attempts", "must be at least 1"));
        }
        for name in self.0.headers.keys() {
            json::check_name("header name", name)?;
            if name.to_ascii_lowercase().starts_with(RESERVED_PREFIX) {
                return Err(Error::invalid(
                    "header name",
                    format!("{name:?} is reserved"),
                ));
            }
        }
        self.0.stored_headers().map(|_| &self.0)
    }
}

impl Template {
    pub fn record(&self, queue: &str, parent: Option<u64>, now: i64) -> Result<Record> {
        let (due_at, is_delayed) = (now.saturating_add(self.delay_us), self.delay_us > 0);
        let row = JobRow {
            queue: queue.to_owned(),
            name: self.name.clone(),
            state: if is_delayed {
                State::Delayed
            } else {
                State::Ready
            },
            priority: self.priority,
            until_at: is_delayed.then_some(due_at),
            created_at: now,
            due_at,
            parent,
            dedup_key: self.dedup_key.clone(),
            options: serde_json::to_string(&self.options)?,
            headers: self.stored_headers()?,
            payload: self.payload.clone(),
            ..JobRow::default()
        };
        Ok(Record::with_options(row, self.options))
    }

    fn stored_headers(&self) -> Result<Option<String>> {
        (!self.headers.is_empty())
            .then(|| json::encode("headers", &self.headers))
            .transpose()
    }
}
