//! Events, before and after they are appended.

use std::io::Read;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::error::Result;
use crate::store::JsonLines;
use crate::store::json::{self, Raw};
use crate::store::tables::events::{Content, EventRow};
use crate::store::time;

/// An event to append.
///
/// A payload and its metadata may each have 16 MiB and 100 levels. A type or a key may have 1,024
/// bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewEvent(Content);

impl NewEvent {
    /// An event whose payload is `payload` as JSON. As ever in serde_json, NaN and the infinities
    /// become `null`.
    pub fn new(event_type: impl Into<String>, payload: &(impl Serialize + ?Sized)) -> Result<Self> {
        Self::of(event_type.into(), json::encode("payload", payload)?)
    }

    /// An event whose payload is this text. Only line breaks and tabs between values change: they
    /// become spaces.
    pub fn from_json(event_type: impl Into<String>, payload: &str) -> Result<Self> {
        Self::of(event_type.into(), json::accept("payload", payload)?)
    }

    /// One event for each line of JSON, or for each pretty-printed document. The input may be UTF-8
    /// or UTF-16, with a byte-order mark, any line ends and blank lines.
    ///
    /// # Errors
    /// [`Error::BadRecord`](crate::Error::BadRecord) names the first bad line, or the one with which
    /// the input passes 1 GiB or the memory that is available.
    pub fn from_json_lines(event_type: &str, input: impl Read) -> Result<Vec<Self>> {
        json::check_name("event type", event_type)?;
        let (mut lines, mut events) = (JsonLines::new(input)?, Vec::new());
        while let Some(line) = lines.next_in_batch()? {
            events.push(Self::from_json(event_type, &line).map_err(|error| lines.blame(error))?);
            if events.len() > super::MAX_BATCH {
                return Err(lines.blame("over the limit of 1,000,000 events in a batch"));
            }
        }
        Ok(events)
    }

    /// The id of the thing that the event concerns.
    #[must_use]
    pub fn key(mut self, key: impl Into<String>) -> Self {
        self.0.key = Some(key.into());
        self
    }

    /// What travels with the event without being part of it, such as a trace context.
    pub fn metadata(mut self, metadata: &(impl Serialize + ?Sized)) -> Result<Self> {
        self.0.metadata = Some(json::encode("metadata", metadata)?);
        Ok(self)
    }

    fn of(event_type: String, payload: String) -> Result<Self> {
        json::check_name("event type", &event_type)?;
        Ok(Self(Content {
            event_type,
            key: None,
            payload,
            metadata: None,
        }))
    }

    pub(super) fn checked(&self) -> Result<&Content> {
        json::check_key("key", self.0.key.as_deref().unwrap_or_default())?;
        Ok(&self.0)
    }
}

/// An event in the journal.
///
/// It serializes as `{"seq":…,"time":…,"type":…,"key":…,"payload":…}`, with `metadata` if it has
/// any. The time is RFC 3339, in UTC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event(pub(crate) EventRow);

impl Event {
    /// Its number.
    pub fn seq(&self) -> u64 {
        self.0.seq
    }

    /// When it was appended, by the clock of the database's machine.
    pub fn time(&self) -> SystemTime {
        time::system(self.0.time)
    }

    /// Its type.
    pub fn event_type(&self) -> &str {
        &self.0.content.event_type
    }

    /// The id of the thing that it concerns.
    pub fn key(&self) -> Option<&str> {
        self.0.content.key.as_deref()
    }

    /// Its payload, as any type that serde can read.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.payload_json())
    }

    /// Its payload as it was stored.
    pub fn payload_json(&self) -> &str {
        &self.0.content.payload
    }

    /// Its metadata, if it has any.
    pub fn metadata<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        self.0
            .content
            .metadata
            .as_deref()
            .map(json::decode)
            .transpose()
    }

    /// The numbers of the events that were appended with it, its own included.
    pub fn batch(&self) -> RangeInclusive<u64> {
        self.seq().saturating_sub(self.0.batch_before)..=self.seq() + self.0.batch_after
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut map = to.serialize_map(None)?;
        map.serialize_entry("seq", &self.seq())?;
        map.serialize_entry("time", &time::text(self.0.time))?;
        map.serialize_entry("type", self.event_type())?;
        map.serialize_entry("key", &self.key())?;
        map.serialize_entry("payload", &Raw(self.payload_json()))?;
        if let Some(metadata) = &self.0.content.metadata {
            map.serialize_entry("metadata", &Raw(metadata))?;
        }
        map.end()
    }
}
