//! The program's code in a worker: handlers and listeners.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::error::catch;
use crate::jobs::context::JobCallback;
use crate::jobs::error::Halt;
use crate::jobs::record::Claim;
use crate::jobs::{Context, Job, JobError, JobStatus};

/// Gives the result as JSON.
pub(super) type Handler = Box<dyn Fn(&mut Context) -> Result<String, JobError> + Send + Sync>;

#[derive(Default)]
pub(super) struct Handlers {
    pub by_name: BTreeMap<String, Handler>,
    pub others: Option<Handler>,
    pub on_completed: Option<JobCallback>,
    pub on_failed: Option<JobCallback>,
    pub on_progress: Option<JobCallback>,
}

pub(super) struct Ended {
    pub claim: Claim,
    pub outcome: Result<String, Halt>,
    pub at: Instant,
}

impl Handlers {
    pub fn run(&self, mut context: Context) -> Ended {
        let handler = self
            .by_name
            .get(context.job.name())
            .or(self.others.as_ref());
        let run = || handler.ok_or("no handler")?(&mut context);
        let outcome = match (catch(run), context.suspension.take()) {
            (Err(panic), _) => Err(JobError::from(panic).0),
            (Ok(_), Some(suspension)) => Err(suspension),
            (Ok(outcome), None) => {
                outcome.map_err(|error| match (error.0, context.interruption()) {
                    (
                        Halt::Failed {
                            error,
                            is_permanent: false,
                        },
                        Some(cause),
                    ) => Halt::HandedBack {
                        reason: format!("it was handed back because {cause}: {error}"),
                    },
                    (halt, _) => halt,
                })
            }
        };
        Ended {
            claim: context.claim,
            outcome,
            at: Instant::now(),
        }
    }

    /// For a job that has completed, or has failed an attempt.
    pub fn callback_for(&self, job: &Job) -> Option<&JobCallback> {
        match job.status() {
            JobStatus::Completed => self.on_completed.as_ref(),
            _ => self.on_failed.as_ref(),
        }
    }
}
