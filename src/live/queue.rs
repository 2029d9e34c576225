//! The live queries of one database: when each is due, and which worker may take it.
//!
//! Queries that are known to be slow wait in a lane of their own, and cannot take the last worker.
//! If every worker is held by a slow run all the same, a spare worker takes the quick ones.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::standby::Standby;

/// A run is slow once it has had its snapshot for this long.
const SLOW: Duration = Duration::from_millis(100);

/// How often a spare worker looks for work while no regular one is free.
const SPARE_INTERVAL: Duration = Duration::from_millis(5);

pub(super) enum Task<T> {
    Run(Arc<T>),
    /// The query's timer has gone off.
    Tick(Arc<T>),
    /// Finds the queries whose keys were touched.
    Sift,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Due {
    At(Instant),
    /// A flush does not wait for this time.
    Throttled(Instant),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Worker {
    Regular,
    Spare,
}

pub(super) struct Queue<T> {
    state: Mutex<State<T>>,
    /// The regular workers wait on the first, and the spare ones on the second.
    wakes: [Condvar; 2],
    next_id: AtomicU64,
    pub standby: Standby,
    /// A worker is polling or about to, so the next task need wake none. It changes under the lock.
    is_polled: AtomicBool,
}

struct State<T> {
    /// Each query that has not ended.
    entries: BTreeMap<u64, Entry<T>>,
    /// The quick lane and the slow one.
    lanes: [BTreeSet<(Due, u64)>; 2],
    timers: BTreeSet<(Instant, u64)>,
    /// The queries that are queued or running, which are all that a flush has to wait for.
    busy: BTreeSet<u64>,
    /// Since when a sift has been waiting, among the runs.
    sift_due: Option<Instant>,
    /// What each worker with a task is doing.
    turns: Vec<Turn>,
    /// How many workers of each kind are waiting.
    idle: [usize; 2],
    /// A run is expected by this time, and a worker with nothing to do polls for it.
    expected_by: Option<Instant>,
    max_slow_runs: usize,
    /// The flushes under way, during which no throttle holds.
    hurried: usize,
    is_stopping: bool,
    created: Instant,
}

struct Entry<T> {
    query: Arc<T>,
    due: Option<Due>,
    timer: Option<Instant>,
    /// Its last run was slow.
    is_slow: bool,
}

struct Turn {
    worker: ThreadId,
    is_sift: bool,
    was_slow: bool,
    /// When its run got a snapshot. More workers would not help one that is waiting for that.
    started: Option<Instant>,
}

impl<T> Queue<T> {
    pub fn new(max_slow_runs: usize) -> Self {
        let state = State {
            entries: BTreeMap::new(),
            lanes: Default::default(),
            timers: BTreeSet::new(),
            busy: BTreeSet::new(),
            sift_due: None,
            turns: Vec::new(),
            idle: [0; 2],
            expected_by: None,
            max_slow_runs,
            hurried: 0,
            is_stopping: false,
            created: Instant::now(),
        };
        Self {
            state: Mutex::new(state),
            wakes: Default::default(),
            next_id: AtomicU64::new(0),
            standby: Standby::new(),
            is_polled: AtomicBool::new(false),
        }
    }

    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    /// Adds a query, and queues its first run.
    pub fn enrol(&self, id: u64, query: &Arc<T>) {
        let entry = Entry {
            query: Arc::clone(query),
            due: None,
            timer: None,
            is_slow: false,
        };
        self.state.lock().entries.insert(id, entry);
        self.push(id, Due::At(Instant::now()));
    }

    pub fn push(&self, id: u64, due: Due) {
        let state = &mut *self.state.lock();
        let Some(entry) = state.entries.get_mut(&id) else {
            return;
        };
        entry.due = Some(due);
        state.lanes[usize::from(entry.is_slow)].insert((due, id));
        state.busy.insert(id);
        // A worker that sifts is about to ask for a task, and passes on what it cannot take.
        if !state.own_turn().is_some_and(|it| it.is_sift) {
            self.wake_worker();
        }
    }

    #[cfg(feature = "narrowing")]
    pub fn push_sift(&self) {
        let state = &mut *self.state.lock();
        if state.sift_due.is_none() {
            state.sift_due = Some(Instant::now());
            // Sifts take turns, so a second worker could only wait for the one that is at it.
            if !state.turns.iter().any(|it| it.is_sift) {
                self.wake_worker();
            }
        }
    }

    /// Has a worker poll for a run until the deadline. It is `false` if one is awake anyway.
    pub fn expect_run(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        let are_all_idle = state.turns.is_empty() && state.idle[0] > 0;
        if are_all_idle {
            state.expected_by = Some(deadline);
            if !self.is_polled.swap(true, Ordering::Relaxed) {
                self.wakes[0].notify_one();
            }
        }
        are_all_idle
    }

    fn wake_worker(&self) {
        if !self.is_polled.swap(false, Ordering::Relaxed) {
            self.wakes[0].notify_one();
        }
    }

    pub fn set_timer(&self, id: u64, at: Instant) {
        let state = &mut *self.state.lock();
        if let Some(entry) = state.entries.get_mut(&id) {
            entry.timer = Some(at);
            state.timers.insert((at, id));
            self.wakes[0].notify_one();
        }
    }

    pub fn get(&self, id: u64) -> Option<Arc<T>> {
        Some(Arc::clone(&self.state.lock().entries.get(&id)?.query))
    }

    /// Makes a query due now, unless a worker has taken it.
    pub fn hurry(&self, id: u64) {
        if self.state.lock().dequeue(id) {
            self.push(id, Due::At(Instant::now()));
        }
    }

    pub fn note_snapshot(&self) {
        if let Some(turn) = self.state.lock().own_turn() {
            turn.started = Some(Instant::now());
        }
    }

    /// A query that is not idle is about to be pushed again.
    pub fn note_end(&self, id: u64, is_idle: bool) {
        let state = &mut *self.state.lock();
        let started = state.own_turn().and_then(|it| it.started);
        if let Some((entry, started)) = state.entries.get_mut(&id).zip(started) {
            entry.is_slow = started.elapsed() >= SLOW;
        }
        if is_idle {
            state.busy.remove(&id);
        }
    }

    pub fn forget(&self, id: u64) {
        let mut state = self.state.lock();
        state.dequeue(id);
        state.busy.remove(&id);
        if let Some(at) = state.entries.remove(&id).and_then(|it| it.timer) {
            state.timers.remove(&(at, id));
        }
    }

    pub fn workers_with_a_task(&self) -> usize {
        self.state.lock().turns.len()
    }

    pub fn queries(&self) -> Vec<Arc<T>> {
        let state = self.state.lock();
        state
            .entries
            .values()
            .map(|it| Arc::clone(&it.query))
            .collect()
    }

    pub fn busy_queries(&self) -> Vec<Arc<T>> {
        let state = self.state.lock();
        state
            .busy
            .iter()
            .map(|id| Arc::clone(&state.entries[id].query))
            .collect()
    }

    /// Sets every throttle aside while `wait` runs.
    pub fn hurry_during<R>(&self, wait: impl FnOnce() -> R) -> R {
        self.state.lock().hurried += 1;
        self.wakes[0].notify_all();
        let outcome = wait();
        self.state.lock().hurried -= 1;
        outcome
    }

    pub fn stop(&self) {
        self.state.lock().is_stopping = true;
        for wake in &self.wakes {
            wake.notify_all();
        }
    }

    /// Blocks until this worker may take a task, and tells whether no other is left waiting. It
    /// gives `None` once the queue is stopped and empty.
    pub fn next(&self, worker: Worker) -> Option<(Task<T>, bool)> {
        let (mut state, here, kind) = (self.state.lock(), thread::current().id(), worker as usize);
        state.turns.retain(|it| it.worker != here);
        if worker == Worker::Spare && state.has_more() {
            // Its run may have been the one that kept the slow lane waiting.
            self.wakes[0].notify_one();
        }
        loop {
            // The regular workers may have left, so a spare one finishes what it has queued.
            let worker = if state.is_stopping {
                Worker::Regular
            } else {
                worker
            };
            self.is_polled.store(false, Ordering::Relaxed);
            let now = Instant::now();
            let is_needed = state.idle[0] == 0 && state.turns.iter().all(|it| it.is_slow(now));
            let wake_at = match worker == Worker::Regular || is_needed {
                true => match state.take(worker, now) {
                    Ok(task) => {
                        // This worker may have been the one to keep time for the rest.
                        if state.idle[0] == 0 || state.has_more() {
                            self.wakes[usize::from(state.idle[0] == 0)].notify_one();
                        }
                        return Some((task, state.idle == [0; 2]));
                    }
                    Err(wake_at) => wake_at,
                },
                false => None,
            };
            if state.is_stopping && state.lanes.iter().all(BTreeSet::is_empty) {
                drop(state);
                self.stop();
                return None;
            }
            let wake_at = match worker {
                Worker::Regular => wake_at,
                Worker::Spare => (state.idle[0] == 0).then(|| now + SPARE_INTERVAL),
            };
            state.idle[kind] += 1;
            let expected_by = state
                .expected_by
                .filter(|&it| it > now && worker == Worker::Regular);
            match wake_at {
                _ if let Some(deadline) = expected_by => {
                    self.is_polled.store(true, Ordering::Relaxed);
                    let deadline = wake_at.map_or(deadline, |it| it.min(deadline));
                    let is_wanted = || !self.is_polled.load(Ordering::Relaxed);
                    MutexGuard::unlocked(&mut state, || self.standby.poll(deadline, is_wanted));
                }
                Some(at) => drop(self.wakes[kind].wait_until(&mut state, at)),
                None => self.wakes[kind].wait(&mut state),
            }
            state.idle[kind] -= 1;
        }
    }
}

impl Turn {
    fn is_slow(&self, now: Instant) -> bool {
        self.started
            .is_some_and(|it| self.was_slow || it + SLOW <= now)
    }
}

impl<T> State<T> {
    fn own_turn(&mut self) -> Option<&mut Turn> {
        let here = thread::current().id();
        self.turns.iter_mut().find(|it| it.worker == here)
    }

    fn has_more(&self) -> bool {
        self.sift_due.is_some()
            || !(self.timers.is_empty() && self.lanes.iter().all(BTreeSet::is_empty))
    }

    /// The error is the time at which a task will be due, if any is known.
    fn take(&mut self, worker: Worker, now: Instant) -> Result<Task<T>, Option<Instant>> {
        let slow_runs = self
            .turns
            .iter()
            .filter(|it| it.was_slow || it.is_slow(now))
            .count();
        let lanes = 1 + usize::from(worker == Worker::Regular && slow_runs < self.max_slow_runs);
        let run = self.lanes[..lanes]
            .iter()
            .filter_map(|it| self.first_of(it))
            .min();
        let timer = self.timers.first().copied();
        let is_due = |it: &(Instant, u64)| it.0 <= now;
        let (task, was_slow) = match (timer.filter(is_due), run.filter(is_due)) {
            (Some((_, id)), _) => {
                self.timers.pop_first();
                (Task::Tick(Arc::clone(&self.entries[&id].query)), false)
            }
            (_, run)
                if self
                    .sift_due
                    .is_some_and(|due| run.is_none_or(|it| due <= it.0)) =>
            {
                self.sift_due = None;
                (Task::Sift, false)
            }
            (_, Some((_, id))) => {
                self.dequeue(id);
                self.expected_by = None;
                let entry = &self.entries[&id];
                (Task::Run(Arc::clone(&entry.query)), entry.is_slow)
            }
            _ => return Err(timer.into_iter().chain(run).min().map(|it| it.0)),
        };
        self.turns.push(Turn {
            worker: thread::current().id(),
            is_sift: matches!(task, Task::Sift),
            was_slow,
            started: None,
        });
        Ok(task)
    }

    fn first_of(&self, lane: &BTreeSet<(Due, u64)>) -> Option<(Instant, u64)> {
        let throttled = lane.range((Due::Throttled(self.created), 0)..).next();
        let timed = lane
            .first()
            .into_iter()
            .chain(throttled)
            .map(|&(due, id)| match due {
                Due::Throttled(_) if self.hurried > 0 => (self.created, id),
                Due::At(at) | Due::Throttled(at) => (at, id),
            });
        timed.min()
    }

    fn dequeue(&mut self, id: u64) -> bool {
        let due = self.entries.get_mut(&id).and_then(|it| it.due.take());
        due.is_some_and(|due| self.lanes.iter_mut().any(|it| it.remove(&(due, id))))
    }
}
