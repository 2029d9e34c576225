//! The threads that run the program's code: handlers, and listeners.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::{self, JoinHandle, ThreadId};

use crossbeam_channel::{Receiver, Sender, unbounded};

use crate::error::{Result, catch};
use crate::jobs::context::{Listener, notify};
use crate::jobs::error::Halt;
use crate::jobs::record::Claim;
use crate::jobs::{Context, Job, JobError, JobStatus};

/// Past this, no job is claimed until the listeners have caught up.
const MAX_UNHEARD: usize = 1024;

/// Gives the result as JSON.
pub(super) type Handler = Box<dyn Fn(&mut Context) -> Result<String, JobError> + Send + Sync>;

#[derive(Default)]
pub(super) struct Handlers {
    pub by_name: BTreeMap<String, Handler>,
    pub others: Option<Handler>,
}

#[derive(Default)]
pub(super) struct Listeners {
    pub on_completed: Option<Listener>,
    pub on_failed: Option<Listener>,
    pub on_progress: Option<Listener>,
}

pub(super) struct Ended {
    pub claim: Claim,
    pub outcome: Result<String, Halt>,
}

pub(super) struct Crew {
    pub size: usize,
    pub handlers: Arc<Handlers>,
    pub listeners: Listeners,
    pub ended: Receiver<Ended>,
    runs: Sender<Context>,
    news: Sender<(Listener, Job)>,
    /// The listeners' thread comes first.
    threads: Vec<JoinHandle<()>>,
}

impl Crew {
    pub fn start(handlers: Handlers, listeners: Listeners, size: usize) -> Result<Self> {
        let ((runs, to_run), (end, ended)) = (unbounded::<Context>(), unbounded());
        let ((news, to_tell), handlers) = (unbounded(), Arc::new(handlers));
        let named = |name: &str| thread::Builder::new().name(name.into());
        let tell = move || {
            to_tell
                .iter()
                .for_each(|(listener, job)| notify(&listener, &job))
        };
        let mut threads = vec![named("rowwatch-listener").spawn(tell)?];
        for _ in 0..size {
            let (to_run, end, handlers) = (to_run.clone(), end.clone(), Arc::clone(&handlers));
            let work = move || {
                drop(
                    to_run
                        .iter()
                        .try_for_each(|context| end.send(handlers.run(context))),
                )
            };
            threads.push(named("rowwatch-handler").spawn(work)?);
        }
        Ok(Self {
            size,
            handlers,
            listeners,
            ended,
            runs,
            news,
            threads,
        })
    }

    pub fn thread_ids(&self) -> Vec<ThreadId> {
        self.threads.iter().map(|it| it.thread().id()).collect()
    }

    pub fn run(&self, context: Context) {
        let _ = self.runs.send(context);
    }

    /// For a job that has completed, or has failed an attempt.
    pub fn announce(&self, job: Job) {
        let listener = match job.status() {
            JobStatus::Completed => &self.listeners.on_completed,
            _ => &self.listeners.on_failed,
        };
        if let Some(listener) = listener {
            let _ = self.news.send((Arc::clone(listener), job));
        }
    }

    pub fn is_behind(&self) -> bool {
        self.news.len() >= MAX_UNHEARD
    }

    /// Waits for the listeners, and for the handlers' threads unless some are still at work.
    pub fn dismiss(self, are_idle: bool) {
        drop((self.runs, self.news));
        for thread in self
            .threads
            .into_iter()
            .take(if are_idle { usize::MAX } else { 1 })
        {
            let _ = thread.join();
        }
    }
}

impl Handlers {
    fn run(&self, mut context: Context) -> Ended {
        let handler = self
            .by_name
            .get(context.job.name())
            .or(self.others.as_ref());
        let run = || handler.ok_or("no handler")?(&mut context);
        let outcome = match (catch(run), context.suspension) {
            (Err(panic), _) => Err(JobError::from(panic).0),
            (Ok(_), Some(suspension)) => Err(suspension),
            (Ok(outcome), None) => outcome.map_err(|error| error.0),
        };
        Ended {
            claim: context.claim,
            outcome,
        }
    }
}
