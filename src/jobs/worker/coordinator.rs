//! The loop of a worker's own thread: visit the database, hand out jobs, sleep.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, at, never, select_biased};

use super::crew::{Crew, Ended};
use super::turn::{Turn, Visit};
use crate::error::{Error, Result};
use crate::jobs::record::Claim;
use crate::jobs::{Context, Queue};
use crate::store::tables::JOBS;
use crate::store::{Backoff, Stop, Wake, time};

/// The pause when what is due cannot be had: others have locked it, or the listeners are behind.
const SHORT_PAUSE: Duration = Duration::from_millis(10);
/// So that a step of the wall clock, or a suspended machine, delays a timer by no more.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

pub(super) struct Coordinator {
    queue: Queue,
    crew: Crew,
    lease: Duration,
    wake: Wake,
    stops: Receiver<Instant>,
    stop_by: Option<Instant>,
    busy_threads: usize,
    /// Dropping a sender tells that handler that it is cancelled.
    held: HashMap<Claim, Sender<()>>,
    /// Every lease in `held` is at least as new as this.
    renewed_at: Instant,
    /// The runs whose outcomes are not committed yet.
    ended: Vec<Ended>,
}

impl Coordinator {
    pub fn new(
        queue: Queue,
        crew: Crew,
        lease: Duration,
        stops: Receiver<Instant>,
    ) -> Result<Self> {
        Ok(Self {
            wake: queue.store.wake_on(JOBS)?,
            queue,
            crew,
            lease: time::duration(time::micros(lease)),
            stops,
            stop_by: None,
            busy_threads: 0,
            held: HashMap::new(),
            renewed_at: Instant::now(),
            ended: Vec::new(),
        })
    }

    /// Tells whether every job that was running has had its outcome stored.
    pub fn run(mut self) -> Result<bool> {
        let outcome = self.serve();
        if let Err(error) = &outcome {
            log::error!("the worker of {:?} has ended: {error}", self.queue.name());
        }
        self.held.clear();
        self.crew.dismiss(self.busy_threads == 0);
        outcome
    }

    fn serve(&mut self) -> Result<bool> {
        let mut outages = 0;
        loop {
            while let Ok(ended) = self.crew.ended.try_recv() {
                self.note(ended);
            }
            self.stop_by = self.stops.try_iter().chain(self.stop_by).min();
            let visited = if self.is_done() {
                Ok(Duration::ZERO)
            } else {
                self.visit()
            };
            let pause = match visited {
                Err(error) if error.is_final() => return Err(error),
                Err(error) => {
                    log::warn!(
                        "the worker of {:?} will try again: {error}",
                        self.queue.name()
                    );
                    if self.renewed_at.elapsed() >= self.lease {
                        self.held.clear();
                    }
                    outages += 1;
                    Backoff::for_outages().pause(outages).min(self.lease / 3)
                }
                Ok(pause) => {
                    outages = 0;
                    let until_renewal = (self.lease / 3).saturating_sub(self.renewed_at.elapsed());
                    if self.held.is_empty() {
                        pause
                    } else {
                        pause.min(until_renewal)
                    }
                }
            };
            if self.is_done() || self.stop_by.is_some_and(|at| at <= Instant::now()) {
                return Ok(self.is_done());
            }
            self.sleep(pause)?;
        }
    }

    fn is_done(&self) -> bool {
        self.stop_by.is_some() && self.busy_threads == 0 && self.ended.is_empty()
    }

    /// Gives the longest time to sleep for.
    fn visit(&mut self) -> Result<Duration> {
        self.wake.lower();
        let (began, is_behind) = (Instant::now(), self.crew.is_behind());
        let may_claim = self.stop_by.is_none() && !is_behind;
        let held: Vec<Claim> = self.held.keys().copied().collect();
        let visit = Visit {
            queue: &self.queue,
            handlers: &self.crew.handlers,
            lease: time::micros(self.lease),
            free_threads: if may_claim {
                self.crew.size - self.busy_threads
            } else {
                0
            },
            held: &held,
            renews: held.is_empty() || began - self.renewed_at >= self.lease / 3,
            ended: &self.ended,
        };
        if self.ended.is_empty() && (held.is_empty() || !visit.renews) {
            // A read first, since each commit wakes every worker, and most have nothing to do.
            let survey = self.queue.store.read(|tx| visit.survey(tx))?;
            self.held.retain(|claim, _| !survey.lost.contains(claim));
            let longest = if is_behind {
                SHORT_PAUSE
            } else {
                LONGEST_SLEEP
            };
            match survey.due_in.map_or(longest, time::duration) {
                Duration::ZERO => {}
                pause => return Ok(pause.min(longest)),
            }
        }
        let turn = self.queue.store.change(|tx| visit.turn(tx))?;
        if visit.renews {
            self.renewed_at = began;
        }
        self.ended.clear();
        let pause =
            match turn.has_written && self.busy_threads + turn.started.len() < self.crew.size {
                true => Duration::ZERO,
                false => SHORT_PAUSE,
            };
        self.hand_out(turn);
        Ok(pause)
    }

    fn hand_out(&mut self, turn: Turn) {
        for (claim, job) in turn.started {
            let (cancel, cancelled) = Stop::new();
            self.held.insert(claim, cancel);
            self.busy_threads += 1;
            self.crew.run(Context {
                job,
                queue: self.queue.clone(),
                claim,
                cancelled,
                on_progress: self.crew.listeners.on_progress.clone(),
                uses: HashMap::new(),
                suspension: None,
            });
        }
        turn.news
            .into_iter()
            .for_each(|job| self.crew.announce(job));
    }

    fn sleep(&mut self, pause: Duration) -> Result<()> {
        let until = self
            .stop_by
            .into_iter()
            .fold(time::deadline(pause), Instant::min);

        select_biased! {
            recv(self.crew.ended) -> ended => self.note(ended.map_err(|_| Error::Closed)?),
            recv(self.stops) -> by => match by {
                Ok(by) => self.stop_by = self.stop_by.into_iter().chain([by]).min(),
                Err(_) => self.stops = never(),
            },
            recv(self.wake.raised) -> raised => raised.map_err(|_| Error::Closed)?,
            recv(at(until)) -> _ => {}
        }
        Ok(())
    }

    fn note(&mut self, ended: Ended) {
        self.busy_threads -= 1;
        self.held.remove(&ended.claim);
        self.ended.push(ended);
    }
}
