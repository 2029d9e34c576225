//! Why a stream's batch was not delivered, and what its receiver wants done about it.

use std::time::Duration;

use crate::error::catch;
use crate::journal::HandlerError;
use crate::store::json;

#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub(super) struct Failure {
    pub error: String,
    pub advice: Advice,
    /// The start of what the receiver has said.
    pub answer: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Advice {
    /// It is not there, or not well.
    None,
    /// It has refused what it was sent, which may be the doing of one event.
    Isolate,
    /// The batch is too large.
    Split,
    Wait(Duration),
    /// It wants nothing more.
    Stop,
}

/// The clients that a stream's batches go to.
#[derive(Clone, Copy, Default)]
pub(super) struct ClientStats {
    /// How many have come so far.
    pub arrivals: u64,
    /// For how long in all there has been none.
    pub absence: Duration,
}

impl Failure {
    pub fn of(error: &dyn std::error::Error) -> Self {
        Self {
            error: json::describe(error),
            advice: Advice::None,
            answer: None,
        }
    }

    /// The error for a dead letter, which outlives the stream's own record of the answer.
    pub fn with_answer(&self) -> String {
        match &self.answer {
            Some(answer) if !self.error.contains(answer) => {
                format!("{}. The answer was: {answer}", self.error)
            }
            _ => self.error.clone(),
        }
    }

    /// An error that is a `Failure` already stays as it is.
    pub fn catch<T>(work: impl FnOnce() -> Result<T, HandlerError>) -> Result<T, Self> {
        let outcome = catch(work).unwrap_or_else(|panic| Err(panic.into()));
        outcome.map_err(|error| {
            error
                .downcast()
                .map_or_else(|other| Self::of(&*other), |it| *it)
        })
    }
}
