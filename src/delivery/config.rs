//! A stream's settings, which are stored as the JSON that the API takes.

use std::fmt;
use std::time::Duration;

use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize, Serializer};

use super::hidden::{HIDDEN, hidden_was_sent};
use super::target::{Kind, Target};
use crate::error::{Error, Result};
use crate::journal::{OnFailure, Start};
use crate::store::time::millis;
use crate::store::{Backoff, json, time};

const MAX_BATCH_SIZE: usize = 10_000;
const MAX_COMPILED_TOPIC_BYTES: usize = 1 << 20;

/// What a stream delivers, where to, and what it does when that fails.
///
/// It serializes, and prints for debugging, with its secrets hidden.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
pub struct StreamConfig(pub(super) Stored);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Stored {
    pub destination: Option<Kind>,
    pub topic: String,
    pub start: Position,
    pub batch_size: usize,
    pub batch_timeout_ms: u64,
    pub backoff_ms: u64,
    pub max_backoff_ms: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub jitter: bool,
    pub retry_timeout_ms: u64,
    pub blocked_retry_ms: u64,
    pub on_failure: Action,
}

impl Default for Stored {
    fn default() -> Self {
        Self {
            destination: None,
            topic: String::new(),
            start: Position::Beginning,
            batch_size: 50,
            batch_timeout_ms: 500,
            backoff_ms: 250,
            max_backoff_ms: 30_000,
            jitter: false,
            retry_timeout_ms: 300_000,
            blocked_retry_ms: 60_000,
            on_failure: Action::Block,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "serde_json::Value")]
pub(super) enum Position {
    Beginning,
    Head,
    #[serde(untagged)]
    After(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Action {
    Block,
    Skip,
}

impl StreamConfig {
    /// Every event, from the beginning, to a [`Target`].
    pub fn new(target: impl Into<Target>) -> Self {
        let destination = Some(target.into().0);
        Self(Stored {
            destination,
            ..Stored::default()
        })
    }

    /// Only events in whose type this regular expression finds a match.
    pub fn topic(mut self, pattern: impl Into<String>) -> Self {
        self.0.topic = pattern.into();
        self
    }

    /// Where to begin if the stream is new: [`Start::Beginning`] by default.
    pub fn start_at(mut self, start: Start) -> Self {
        self.0.start = match start {
            Start::Beginning => Position::Beginning,
            Start::Head => Position::Head,
            Start::After(seq) => Position::After(seq),
        };
        self
    }

    /// The most events in a batch: 50 by default, and from 1 to 10,000.
    pub fn batch_size(mut self, events: usize) -> Self {
        self.0.batch_size = events;
        self
    }

    /// How long a batch that is not full waits for more: 500 ms by default.
    pub fn batch_timeout(mut self, timeout: Duration) -> Self {
        self.0.batch_timeout_ms = millis(timeout);
        self
    }

    /// The pauses between attempts: by default from 250 ms, doubling up to 30 s, and at least 1 ms.
    pub fn backoff(mut self, Backoff(pauses): Backoff) -> Self {
        [self.0.backoff_ms, self.0.max_backoff_ms] = [pauses.first_us, pauses.cap_us]
            .map(time::duration)
            .map(millis);
        self.0.jitter = pauses.jitter;
        self
    }

    /// How long after its first failure a batch is tried before
    /// [`on_failure`](Self::on_failure) applies: 5 minutes by default.
    pub fn retry_timeout(mut self, timeout: Duration) -> Self {
        self.0.retry_timeout_ms = millis(timeout);
        self
    }

    /// The pause between the attempts of a blocked stream: a minute by default, and at least 1 ms.
    pub fn blocked_retry(mut self, pause: Duration) -> Self {
        self.0.blocked_retry_ms = millis(pause);
        self
    }

    /// What follows the retry timeout: [`OnFailure::Block`] by default. With
    /// [`OnFailure::DeadLetter`] the batch is skipped, and kept as dead letters. If the receiver has
    /// refused what it was sent, each event first gets a try of its own.
    pub fn on_failure(mut self, action: OnFailure) -> Self {
        self.0.on_failure = match action {
            OnFailure::Block => Action::Block,
            OnFailure::DeadLetter => Action::Skip,
        };
        self
    }

    /// Where it delivers, unless its stored settings cannot be read.
    pub fn target(&self) -> Option<Target> {
        self.0.destination.clone().map(Target)
    }

    pub(super) fn checked(&self) -> Result<&Stored> {
        let stored = &self.0;
        stored.topic()?;
        if !(1..=MAX_BATCH_SIZE).contains(&stored.batch_size) {
            return Err(Error::invalid("batch_size", "must be from 1 to 10,000"));
        }
        let pauses = [
            ("backoff", stored.backoff_ms.min(stored.max_backoff_ms)),
            ("blocked_retry", stored.blocked_retry_ms),
        ];
        if let Some((name, _)) = pauses.into_iter().find(|it| it.1 == 0) {
            return Err(Error::invalid(name, "must be at least 1 ms"));
        }
        match stored.kind()? {
            Kind::Webhook(webhook) => webhook.check()?,
            Kind::WebSocket {
                ack_timeout_ms: 0, ..
            } => return Err(Error::invalid("ack_timeout", "must be at least 1 ms")),
            Kind::WebSocket { .. } => {}
            Kind::Custom { settings, .. } if settings.0 == HIDDEN => return Err(hidden_was_sent()),
            Kind::Custom { name, .. } => json::check_name("destination name", name)?,
        }
        Ok(stored)
    }
}

impl Stored {
    pub fn kind(&self) -> Result<&Kind> {
        self.destination
            .as_ref()
            .ok_or_else(|| Error::invalid("stream", "it has no destination"))
    }

    pub fn topic(&self) -> Result<Regex> {
        topic(&self.topic)
    }

    pub fn backoff(&self) -> Backoff {
        let backoff = Backoff::exponential(
            Duration::from_millis(self.backoff_ms),
            Duration::from_millis(self.max_backoff_ms),
        );
        if self.jitter {
            backoff.with_jitter()
        } else {
            backoff
        }
    }
}

pub(super) fn topic(pattern: &str) -> Result<Regex> {
    json::check_key("topic", pattern)?;
    let built = RegexBuilder::new(pattern)
        .size_limit(MAX_COMPILED_TOPIC_BYTES)
        .build();
    // The lines before the last draw the pattern.
    built.map_err(|error| {
        Error::invalid(
            "topic",
            error.to_string().lines().last().unwrap_or_default(),
        )
    })
}

impl Serialize for StreamConfig {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut shown = self.0.clone();
        match &mut shown.destination {
            Some(Kind::Webhook(webhook)) => **webhook = webhook.without_secrets(),
            Some(Kind::Custom { settings, .. }) => settings.0 = HIDDEN.into(),
            Some(Kind::WebSocket { .. }) | None => {}
        }
        shown.serialize(to)
    }
}

impl fmt::Debug for StreamConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "StreamConfig({})",
            serde_json::to_string(self).map_err(|_| fmt::Error)?
        )
    }
}

impl TryFrom<serde_json::Value> for Position {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        match (value.as_str(), value.as_u64()) {
            (Some("beginning"), _) => Ok(Self::Beginning),
            (Some("head"), _) => Ok(Self::Head),
            (_, seq) => seq
                .map(Self::After)
                .ok_or(r#"expected a sequence number, "beginning" or "head""#),
        }
    }
}

impl From<Position> for Start {
    fn from(position: Position) -> Self {
        match position {
            Position::Beginning => Self::Beginning,
            Position::Head => Self::Head,
            Position::After(seq) => Self::After(seq),
        }
    }
}
