//! A job as programs see it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::record::Record;
use crate::error::{Error, Result};
use crate::store::json::{self, Raw};
use crate::store::tables::jobs::State;
use crate::store::time;

/// The header in which a scheduled job carries the time of its tick, as RFC 3339 in UTC.
pub(super) const TICK_HEADER: &str = "rowwatch-tick";

/// Where a job stands. It displays, parses and serializes in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobStatus {
    /// It waits for a worker, or for the end of a delay or a backoff.
    Pending,
    /// A worker has its lease.
    Running,
    /// It waits for a time, an event or a child, and takes no thread.
    Sleeping,
    /// Its handler has given a result.
    Completed,
    /// It has run out of attempts.
    Failed,
    /// It was cancelled by hand or by a limit on time.
    Cancelled,
}

impl JobStatus {
    /// Whether it is completed, failed or cancelled.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Cancelled)
    }

    pub(super) fn of(state: State) -> Self {
        match state {
            State::Ready | State::Delayed => Self::Pending,
            State::Running => Self::Running,
            State::Sleeping => Self::Sleeping,
            State::Completed => Self::Completed,
            State::Failed => Self::Failed,
            State::Cancelled => Self::Cancelled,
        }
    }
}

impl fmt::Display for JobStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for JobStatus {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let known = State::ALL
            .map(Self::of)
            .into_iter()
            .find(|it| it.to_string() == text);
        known.ok_or_else(|| {
            Error::invalid(
                "status",
                "expected pending, running, sleeping, completed, failed or cancelled",
            )
        })
    }
}

/// A job at one moment. It serializes as `rowwatch jobs show --json` prints it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job(pub(super) Record);

impl Job {
    /// Its number, which is never reused.
    pub fn id(&self) -> u64 {
        self.0.row.id
    }

    /// The name of its queue.
    pub fn queue(&self) -> &str {
        &self.0.row.queue
    }

    /// The name that picks its handler.
    pub fn name(&self) -> &str {
        &self.0.row.name
    }

    /// Where it stands.
    pub fn status(&self) -> JobStatus {
        JobStatus::of(self.0.row.state)
    }

    /// Higher ones start first.
    pub fn priority(&self) -> i32 {
        self.0.row.priority
    }

    /// The attempts that it has used: the failed ones, and one that is under way or has succeeded.
    pub fn attempts(&self) -> u32 {
        let is_in_one = matches!(
            self.0.row.state,
            State::Running | State::Sleeping | State::Completed
        );
        self.0.row.failures.saturating_add(is_in_one.into())
    }

    /// The attempts that it may use.
    pub fn max_attempts(&self) -> u32 {
        self.0.max_attempts()
    }

    /// Its payload, as any type that serde can read.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.payload_json())
    }

    /// Its payload as it was stored.
    pub fn payload_json(&self) -> &str {
        &self.0.row.payload
    }

    /// Its headers, the reserved ones too.
    pub fn headers(&self) -> BTreeMap<String, String> {
        let headers = self.0.row.headers.as_deref();
        headers
            .and_then(|it| json::decode(it).ok())
            .unwrap_or_default()
    }

    /// What its handler last gave to [`Context::set_progress`](super::Context::set_progress).
    pub fn progress<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        self.0.row.progress.as_deref().map(json::decode).transpose()
    }

    /// What its handler has returned, or `None` while it is unfinished.
    ///
    /// # Errors
    /// [`Error::JobFailed`] if it has failed or was cancelled.
    pub fn result<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        match &self.0.row.result {
            None if self.0.is_finished() => Err(Error::JobFailed {
                id: self.id(),
                reason: self.error().unwrap_or_default().into(),
            }),
            result => result.as_deref().map(json::decode).transpose(),
        }
    }

    /// Why its last attempt failed or it was cancelled, until it completes.
    pub fn error(&self) -> Option<&str> {
        self.0.row.error.as_deref()
    }

    /// The job that has spawned it.
    pub fn parent(&self) -> Option<u64> {
        self.0.row.parent
    }

    /// The tick that has added it, if a schedule has. After downtime that may be long ago.
    pub fn scheduled_for(&self) -> Option<SystemTime> {
        let tick: jiff::Timestamp = self.headers().get(TICK_HEADER)?.parse().ok()?;
        Some(time::system(tick.as_microsecond()))
    }

    /// When it was added.
    pub fn created_at(&self) -> SystemTime {
        time::system(self.0.row.created_at)
    }

    /// When its delay, backoff or sleep ends.
    pub fn resumes_at(&self) -> Option<SystemTime> {
        self.0
            .row
            .until_at
            .filter(|_| self.0.holder().is_none())
            .map(time::system)
    }

    /// When it first started.
    pub fn started_at(&self) -> Option<SystemTime> {
        self.0.row.started_at.map(time::system)
    }

    /// When it finished.
    pub fn finished_at(&self) -> Option<SystemTime> {
        self.0.row.finished_at.map(time::system)
    }
}

impl Serialize for Job {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let (row, mut map) = (&self.0.row, to.serialize_map(None)?);
        map.serialize_entry("id", &row.id)?;
        map.serialize_entry("queue", &row.queue)?;
        map.serialize_entry("name", &row.name)?;
        map.serialize_entry("status", &self.status())?;
        map.serialize_entry("priority", &row.priority)?;
        map.serialize_entry("attempts", &self.attempts())?;
        map.serialize_entry("max_attempts", &self.max_attempts())?;
        map.serialize_entry("dedup_key", &row.dedup_key)?;
        map.serialize_entry("parent", &row.parent)?;
        for (name, at) in [
            ("created_at", Some(self.created_at())),
            ("resumes_at", self.resumes_at()),
            ("started_at", self.started_at()),
            ("finished_at", self.finished_at()),
        ] {
            map.serialize_entry(name, &at.map(time::stored).map(time::text))?;
        }
        map.serialize_entry("headers", &self.headers())?;
        map.serialize_entry("payload", &Raw(&row.payload))?;
        map.serialize_entry("progress", &row.progress.as_deref().map(Raw))?;
        map.serialize_entry("result", &row.result.as_deref().map(Raw))?;
        map.serialize_entry("error", &row.error)?;
        map.end()
    }
}
