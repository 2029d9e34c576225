//! What a run knows of its job's steps, so that replaying them takes one read and not one each.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::JobError;
use super::error::Halt;
use crate::error::Result;
use crate::store::Tx;
use crate::store::tables::jobs::JobRow;
use crate::store::tables::steps;

#[derive(Default)]
pub(super) struct Memory {
    /// How often this run has used each step's name.
    uses: HashMap<String, u32>,
    /// The small ones of the steps and of the children's ends, as they were when first asked for.
    pub stored: Option<HashMap<String, String>>,
    /// The steps that have failed in this run. They are stored if it suspends.
    pub failures: Vec<(String, Failure)>,
}

/// A step's error, which a handler may have caught. Within one attempt a replay must meet it again.
#[derive(Serialize, Deserialize)]
pub(super) struct Failure {
    attempt: (i64, u32),
    error: String,
    is_permanent: bool,
}

impl Memory {
    pub fn load(tx: &mut Tx<'_>, job: &JobRow) -> Result<HashMap<String, String>> {
        let ends = steps::small_signals_under(tx, &job.queue, &format!("child:{}", job.id))?;
        Ok(steps::small_ones_of(tx, job.id)?
            .into_iter()
            .chain(ends)
            .collect())
    }

    /// A name that is used again is a new step.
    pub fn key(&mut self, kind: &str, name: &str) -> String {
        let uses = self.uses.entry(format!("{kind}:{name}")).or_default();
        *uses += 1;
        format!("{kind}:{uses}:{name}")
    }
}

impl Failure {
    pub fn key(step: &str) -> String {
        format!("failed:{step}")
    }

    pub fn of(job: &JobRow, error: &JobError) -> Self {
        let is_permanent = matches!(
            error.0,
            Halt::Failed {
                is_permanent: true,
                ..
            }
        );
        Self {
            attempt: attempt(job),
            error: error.to_string(),
            is_permanent,
        }
    }

    /// Gives `None` if the job has been tried anew since.
    pub fn again(self, job: &JobRow) -> Option<JobError> {
        let Self {
            error,
            is_permanent,
            ..
        } = self;
        (self.attempt == attempt(job)).then_some(JobError(Halt::Failed {
            error,
            is_permanent,
        }))
    }
}

/// A retry by hand counts failures from zero again, and sets a new time.
fn attempt(job: &JobRow) -> (i64, u32) {
    (job.due_at, job.failures)
}
