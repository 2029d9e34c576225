//! Jobs. Time passes by `Store::advance_clock`.

mod crashes;
mod many;
mod queue;
mod schedules;
mod settings;
mod sql;
mod steps;
mod time;
mod workers;

use std::time::Duration;

use rowwatch::crossbeam_channel::{Receiver, Sender, unbounded};
use rowwatch::jobs::{
    Context, Job, JobError, JobQuery, JobStatus, Jobs, NewJob, Queue, WorkerBuilder,
};
use rowwatch::store::Store;

use crate::support::PATIENCE;
use crate::support::site::{Site, next};

/// The queue `q`, with a clock of its own.
pub struct Desk {
    pub store: Store,
    pub jobs: Jobs,
    pub queue: Queue,
}

/// A job whose handler waits to be told how to end.
pub struct Run {
    pub id: u64,
    end: Sender<Result<u32, JobError>>,
}

impl Site {
    pub fn desk(&self) -> Desk {
        let store = self.store();
        let jobs = Jobs::open(&store).unwrap();
        let queue = jobs.queue("q").unwrap();
        Desk { store, jobs, queue }
    }
}

impl Desk {
    pub fn add(&self, job: NewJob) -> u64 {
        self.queue.add(job).unwrap()
    }

    pub fn get(&self, id: u64) -> Job {
        self.jobs.get(id).unwrap().unwrap()
    }

    pub fn all(&self) -> Vec<Job> {
        self.jobs
            .list(JobQuery::all())
            .map(Result::unwrap)
            .collect()
    }

    #[track_caller]
    pub fn wait(&self, id: u64, status: JobStatus) -> Job {
        let job = self
            .jobs
            .wait_until(id, PATIENCE, |it| it.status() == status)
            .unwrap();
        job.unwrap_or_else(|| panic!("never {status}: {:?}", self.get(id)))
    }

    pub fn pass(&self, time: Duration) {
        self.store.advance_clock(time).unwrap();
    }

    /// A worker for the jobs named `a`, each of which arrives as a [`Run`].
    pub fn manual(&self) -> (WorkerBuilder, Receiver<Run>) {
        let (sender, runs) = unbounded();
        let handler = move |context: &mut Context, (): ()| {
            let (id, (end, ends)) = (context.job().id(), unbounded());
            sender.send(Run { id, end })?;
            ends.recv()?
        };
        (self.queue.worker().handle("a", handler), runs)
    }

    /// Returns once a worker has done all that is due in the queue.
    pub fn settle(&self) {
        let id = self.add(job("settle").remove_on_completion());
        let (done, is_done) = unbounded();
        let worker = self.queue.worker().handle("settle", |_, (): ()| Ok(()));
        let _worker = worker
            .on_completed(move |job| done.send(job.id()).unwrap())
            .start()
            .unwrap();
        assert_eq!(is_done.recv_timeout(PATIENCE), Ok(id));
    }
}

impl Run {
    pub fn succeed(self, result: u32) {
        self.end.send(Ok(result)).unwrap();
    }

    pub fn fail(self, error: impl Into<JobError>) {
        self.end.send(Err(error.into())).unwrap();
    }
}

pub fn job(name: &str) -> NewJob {
    NewJob::new(name, &()).unwrap()
}
