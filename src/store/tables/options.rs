//! The JSON in a job's `options`, and in a queue's `defaults`.

use serde::{Deserialize, Serialize};

use crate::store::{Pauses, json};

/// What is not set is not stored, so that most jobs have `{}`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Options {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_attempts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backoff: Option<Pauses>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_us: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_wait_us: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_duration_us: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_us: Option<i64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub remove_on_completion: bool,
    /// Only a queue sets it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub appends_outcome: bool,
}

impl Options {
    /// One job with damaged options must not stop its queue.
    pub fn read(text: Option<&str>) -> Self {
        text.and_then(|it| json::decode(it).ok())
            .unwrap_or_default()
    }

    pub fn or(self, defaults: Self) -> Self {
        Self {
            max_attempts: self.max_attempts.or(defaults.max_attempts),
            backoff: self.backoff.or(defaults.backoff),
            timeout_us: self.timeout_us.or(defaults.timeout_us),
            keep_us: self.keep_us.or(defaults.keep_us),
            appends_outcome: defaults.appends_outcome,
            ..self
        }
    }
}
