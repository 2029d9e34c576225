//! Threads that claim a queue's jobs and run their handlers.

mod builder;
mod claims;
mod handlers;
mod leases;
mod shift;
mod threads;
mod turn;

use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

pub use builder::WorkerBuilder;

use crate::error::{Error, Result};
use crate::store::time;
use leases::Leases;

const GRACE_ON_DROP: Duration = Duration::from_secs(30);
/// How long past its deadline a stop waits for a handler, a listener or a call to the database.
const LAST_CALL: Duration = Duration::from_secs(2);

/// A running worker. Dropping it does what [`stop`](Self::stop) does, with 30 seconds.
#[derive(Debug)]
#[must_use = "dropping it stops the worker"]
pub struct Worker {
    /// Takes the deadline for the jobs that are running.
    stop: Sender<Instant>,
    nudge: Sender<()>,
    coordinator: Option<JoinHandle<Result<bool>>>,
    /// Disconnects as the coordinator ends.
    has_ended: Receiver<()>,
    leases: Leases,
    crew: Vec<ThreadId>,
}

impl Worker {
    /// Starts no more jobs, and waits for those that are running.
    ///
    /// Gives `false` if some outlast `grace`. Their handlers are told that they are
    /// [cancelled](super::Context::is_cancelled), and it waits up to 2 s more. The job of one that
    /// returns an error within 10 s is handed back at no cost. The rest are left behind, and their
    /// leases run out.
    ///
    /// # Errors
    /// The one that has ended the worker. It outlasts a locked or unreachable database, and ends
    /// at a replaced file.
    pub fn stop(mut self, grace: Duration) -> Result<bool> {
        self.halt(grace)
    }

    /// Starts no more jobs, without waiting. It lets several workers wind down side by side before
    /// each is [stopped](Self::stop).
    pub fn stop_claiming(&self) {
        self.request_stop(Duration::MAX);
    }

    /// Whether it has wound down, or has met an error, which [`stop`](Self::stop) then gives.
    pub fn has_ended(&self) -> bool {
        self.coordinator
            .as_ref()
            .is_none_or(JoinHandle::is_finished)
    }

    fn request_stop(&self, grace: Duration) {
        let _ = self.stop.send(time::deadline(grace));
        let _ = self.nudge.try_send(());
    }

    fn halt(&mut self, grace: Duration) -> Result<bool> {
        self.request_stop(grace);
        match self.coordinator.take() {
            // A handler or a listener may own its worker, which then stops without being waited for.
            Some(_) if self.crew.contains(&thread::current().id()) => {
                Err(Error::WouldDeadlock { call: "stop" })
            }
            Some(_)
                if self
                    .has_ended
                    .recv_timeout(grace.saturating_add(LAST_CALL))
                    .is_err_and(|it| it.is_timeout()) =>
            {
                self.leases.dismiss();
                Ok(false)
            }
            Some(thread) => thread.join().map_err(|panic| Error::panicked(&*panic))?,
            None => Ok(true),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.halt(GRACE_ON_DROP);
    }
}
