//! The live queries of one database, and when each is due.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, ThreadId};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// Stands for the sift in the queue. No query has this id.
const SIFT: u64 = u64::MAX;

pub(super) enum Task<T> {
    Run(Arc<T>),
    /// Finds the queries whose keys were touched.
    Sift,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Due {
    At(Instant),
    /// A flush does not wait for this time.
    Throttled(Instant),
}

pub(super) struct Queue<T> {
    state: Mutex<State<T>>,
    state_changed: Condvar,
    next_id: AtomicU64,
}

struct State<T> {
    /// Each query that has not ended, and when it is due if it is queued.
    queries: HashMap<u64, (Arc<T>, Option<Due>)>,
    due: BTreeSet<(Due, u64)>,
    /// The queries that are queued or running, which are all that a flush has to wait for.
    busy: BTreeSet<u64>,
    is_sift_due: bool,
    /// The worker that took the last sift, until it comes back.
    sifter: Option<ThreadId>,
    /// The flushes under way, during which no throttle holds.
    hurried: usize,
    stopping: bool,
    created: Instant,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        let state = State {
            queries: HashMap::new(),
            due: BTreeSet::new(),
            busy: BTreeSet::new(),
            is_sift_due: false,
            sifter: None,
            hurried: 0,
            stopping: false,
            created: Instant::now(),
        };
        Self {
            state: Mutex::new(state),
            state_changed: Condvar::new(),
            next_id: AtomicU64::new(0),
        }
    }

    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    /// Adds a query, and queues its first run.
    pub fn enrol(&self, id: u64, query: &Arc<T>) {
        let entry = (Arc::clone(query), None);
        self.state.lock().queries.insert(id, entry);
        self.push(id, Due::At(Instant::now()));
    }

    pub fn push(&self, id: u64, due: Due) {
        let state = &mut *self.state.lock();
        if let Some((_, slot)) = state.queries.get_mut(&id) {
            *slot = Some(due);
            state.due.insert((due, id));
            state.busy.insert(id);
            // That worker is about to ask for a task, and passes on what it cannot take.
            if state.sifter != Some(thread::current().id()) {
                self.state_changed.notify_one();
            }
        }
    }

    #[cfg(feature = "narrowing")]
    pub fn push_sift(&self) {
        let state = &mut *self.state.lock();
        if !std::mem::replace(&mut state.is_sift_due, true) {
            state.due.insert((Due::At(Instant::now()), SIFT));
            self.state_changed.notify_one();
        }
    }

    pub fn get(&self, id: u64) -> Option<Arc<T>> {
        self.state
            .lock()
            .queries
            .get(&id)
            .map(|it| Arc::clone(&it.0))
    }

    /// Makes a query due now, unless a worker has taken it.
    pub fn hurry(&self, id: u64) {
        if self.state.lock().dequeue(id) {
            self.push(id, Due::At(Instant::now()));
        }
    }

    pub fn forget(&self, id: u64) {
        let mut state = self.state.lock();
        state.dequeue(id);
        state.queries.remove(&id);
        state.busy.remove(&id);
    }

    pub fn note_idle(&self, id: u64) {
        self.state.lock().busy.remove(&id);
    }

    pub fn busy_queries(&self) -> Vec<Arc<T>> {
        let state = self.state.lock();
        state
            .busy
            .iter()
            .map(|id| Arc::clone(&state.queries[id].0))
            .collect()
    }

    pub fn queries(&self) -> Vec<Arc<T>> {
        let state = self.state.lock();
        state.queries.values().map(|it| Arc::clone(&it.0)).collect()
    }

    /// Sets every throttle aside while `wait` runs.
    pub fn hurry_during<R>(&self, wait: impl FnOnce() -> R) -> R {
        self.update(|state| state.hurried += 1);
        let outcome = wait();
        self.update(|state| state.hurried -= 1);
        outcome
    }

    pub fn stop(&self) {
        self.update(|state| state.stopping = true);
    }

    fn update(&self, change: impl FnOnce(&mut State<T>)) {
        change(&mut self.state.lock());
        self.state_changed.notify_all();
    }

    /// Blocks until a task is due. Gives `None` once the queue is stopped and empty.
    pub fn next(&self) -> Option<Task<T>> {
        let (mut state, here) = (self.state.lock(), thread::current().id());
        state.sifter.take_if(|it| *it == here);
        loop {
            match state.first() {
                Some((at, entry @ (_, id))) if at <= Instant::now() => {
                    state.dequeue(id);
                    if id == SIFT {
                        state.due.remove(&entry);
                        (state.is_sift_due, state.sifter) = (false, Some(here));
                    }
                    // This worker may have been the one to keep time for the rest.
                    if !state.due.is_empty() {
                        self.state_changed.notify_one();
                    }
                    let query = state.queries.get(&id).map(|it| Arc::clone(&it.0));
                    return Some(query.map_or(Task::Sift, Task::Run));
                }
                Some((due, _)) => drop(self.state_changed.wait_until(&mut state, due)),
                None if state.stopping => return None,
                None => self.state_changed.wait(&mut state),
            }
        }
    }
}

impl<T> State<T> {
    /// The entry that comes first, and its time.
    fn first(&self) -> Option<(Instant, (Due, u64))> {
        let firsts = [
            self.due.first(),
            self.due.range((Due::Throttled(self.created), 0)..).next(),
        ];
        let timed = firsts.into_iter().flatten().map(|&entry| match entry.0 {
            Due::Throttled(_) if self.hurried > 0 => (self.created, entry),
            Due::At(at) | Due::Throttled(at) => (at, entry),
        });
        timed.min()
    }
    fn dequeue(&mut self, id: u64) -> bool {
        let due = self.queries.get_mut(&id).and_then(|(_, due)| due.take());
        due.is_some_and(|due| self.due.remove(&(due, id)))
    }
}
