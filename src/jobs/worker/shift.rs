//! What a worker has in hand. Whichever of its threads holds this visits the database for all.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use super::handlers::{Ended, Handlers};
use super::leases::Leases;
use super::turn::{Finished, Turn, Visit};
use crate::error::Result;
use crate::jobs::lease_expiry::LeaseExpiry;
use crate::jobs::{Context, Job, Queue};
use crate::store::time;

/// The pause when what is due cannot be had: others have locked it, or the callbacks are behind.
pub(super) const SHORT_PAUSE: Duration = Duration::from_millis(10);
/// So that a step of the wall clock, or a suspended machine, delays a timer by no more.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
const COUNT_INTERVAL: Duration = Duration::from_secs(1);
/// Past this, no job is claimed until the callbacks have caught up.
const MAX_UNHEARD: usize = 1024;

pub(super) struct Plan {
    pub queue: Queue,
    pub handlers: Arc<Handlers>,
    pub threads: usize,
    pub lease: Duration,
    pub leases: Leases,
}

pub(super) struct Channels {
    pub runs: Sender<Context>,
    pub ends: Receiver<Ended>,
    pub news: Sender<Job>,
    /// Deadlines for the jobs that are running.
    pub stops: Receiver<Instant>,
}

pub(super) struct Shift {
    plan: Plan,
    channels: Channels,
    stop_by: Option<Instant>,
    busy_threads: usize,
    /// The runs whose outcomes are not committed yet.
    ended: Vec<Ended>,
    uncounted: Finished,
    counted_at: Instant,
    /// The last visit has failed, so the next is left to the coordinator's backoff.
    is_failing: bool,
}

impl Shift {
    pub fn new(plan: Plan, channels: Channels) -> Self {
        Self {
            plan,
            channels,
            stop_by: None,
            busy_threads: 0,
            ended: Vec::new(),
            uncounted: Finished::default(),
            counted_at: Instant::now(),
            is_failing: false,
        }
    }

    pub fn stop_by(&self) -> Option<Instant> {
        self.stop_by
    }

    pub fn is_idle(&self) -> bool {
        self.busy_threads == 0
    }

    pub fn is_full(&self) -> bool {
        self.busy_threads == self.plan.threads
    }

    pub fn is_done(&self) -> bool {
        self.stop_by.is_some() && self.is_idle() && self.ended.is_empty()
    }

    /// For a thread whose handler has returned. Commits the outcomes that wait, with the next
    /// claims, and tells whether the coordinator has cause to look.
    pub fn hand_in(&mut self) -> bool {
        self.gather();
        if self.is_failing {
            return false;
        }
        // The coordinator tries again, and reports what it meets.
        self.is_failing = !self.ended.is_empty() && self.visit().is_err();
        self.is_failing || !self.is_full()
    }

    /// For the coordinator. Does what is due, and gives the longest time to sleep for.
    pub fn attend(&mut self) -> Result<Duration> {
        self.gather();
        let visited = if self.is_done() {
            Ok(Duration::ZERO)
        } else {
            self.visit()
        };
        self.is_failing = visited.is_err();
        visited
    }

    fn gather(&mut self) {
        for ended in self.channels.ends.try_iter() {
            self.busy_threads -= 1;
            self.ended.push(ended);
        }
        self.stop_by = self.channels.stops.try_iter().chain(self.stop_by).min();
    }

    fn visit(&mut self) -> Result<Duration> {
        let is_behind = self.channels.news.len() >= MAX_UNHEARD;
        let may_claim = self.stop_by.is_none() && !is_behind;
        let (store, held) = (&self.plan.queue.store, self.plan.leases.claims());
        let visit = Visit {
            queue: &self.plan.queue,
            handlers: &self.plan.handlers,
            lease: time::micros(self.plan.lease),
            free_threads: if may_claim {
                self.plan.threads - self.busy_threads
            } else {
                0
            },
            held: &held,
            ended: &self.ended,
            uncounted: self.uncounted,
            is_count_due: self.counted_at.elapsed() >= COUNT_INTERVAL,
        };
        if self.ended.is_empty() {
            // A read first, since each commit wakes every worker, and most have nothing to do.
            let survey = store.read(|tx| visit.survey(tx))?;
            self.plan.leases.remove(survey.lost);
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
        let (turn, visit_counts) = (store.change(|tx| visit.turn(tx))?, visit.is_count_due);
        self.plan
            .leases
            .remove(self.ended.drain(..).map(|it| it.claim));
        if visit_counts {
            self.counted_at = Instant::now();
        }
        self.uncounted = turn.uncounted;
        let pause = if turn.has_written {
            Duration::ZERO
        } else {
            SHORT_PAUSE
        };
        self.hand_out(turn);
        Ok(pause)
    }

    fn hand_out(&mut self, turn: Turn) {
        let until =
            Some(turn.began + self.plan.lease).filter(|_| self.plan.queue.store.is_remote());
        for (claim, job) in turn.started {
            let expiry = LeaseExpiry::new(until);
            let cancelled = self.plan.leases.add(claim, expiry.clone());
            self.busy_threads += 1;
            let _ = self.channels.runs.send(Context {
                job,
                queue: self.plan.queue.clone(),
                claim,
                cancelled,
                expiry,
                on_progress: self.plan.handlers.on_progress.clone(),
                memory: Default::default(),
                suspension: None,
            });
        }
        for job in turn
            .news
            .into_iter()
            .filter(|it| self.plan.handlers.callback_for(it).is_some())
        {
            let _ = self.channels.news.send(job);
        }
    }
}
