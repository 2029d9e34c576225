//! What a handler returns instead of a result.

use std::error::Error;
use std::fmt;

use crate::store::json;

/// Ends a run of a handler: a failure, or a suspension that the [`Context`](super::Context) asks
/// for. Pass it on with `?`.
///
/// Any error or string converts to it, as a failure that costs one attempt.
#[derive(Clone, Debug)]
pub struct JobError(pub(super) Halt);

#[derive(Clone, Debug)]
pub(super) enum Halt {
    Failed {
        error: String,
        is_permanent: bool,
    },
    /// The worker has cut the run short, which is no fault of the job's.
    HandedBack {
        reason: String,
    },
    /// Until a time, a signal, or the first of them.
    Suspended {
        until: Option<i64>,
        signal: Option<String>,
    },
}

impl JobError {
    /// A failure that no further attempt would mend, so that the job fails at once.
    pub fn permanent(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::failed(&*error.into(), true)
    }

    fn failed(error: &dyn Error, is_permanent: bool) -> Self {
        let error = json::describe(error);
        Self(Halt::Failed {
            error,
            is_permanent,
        })
    }
}

// This is why it cannot be a `std::error::Error` itself.
impl<E: Into<Box<dyn Error + Send + Sync>>> From<E> for JobError {
    fn from(error: E) -> Self {
        Self::failed(&*error.into(), false)
    }
}

impl fmt::Display for JobError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match &self.0 {
            Halt::Failed { error, .. } | Halt::HandedBack { reason: error } => error,
            Halt::Suspended { .. } => "the job is suspended",
        })
    }
}
