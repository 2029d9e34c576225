//! The few threads that run all of a database's live queries, and their queue.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::query::{Ending, Query};
use super::reads::Reads;
use crate::database::Connections;
use crate::error::Result;

/// Dropping it closes every query and joins the threads.
pub(crate) struct LivePool {
    queue: Arc<Queue>,
    reads: Arc<Reads>,
    connections: Arc<Connections>,
    size: usize,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    state_changed: Condvar,
    next_id: AtomicU64,
}

#[derive(Default)]
struct State {
    /// Each query that has not ended, and when it is due if it is queued.
    queries: HashMap<u64, (Arc<Query>, Option<Instant>)>,
    due: BTreeSet<(Instant, u64)>,
    /// The flushes under way, during which no throttle holds.
    hurried: usize,
    stopping: bool,
}

impl LivePool {
    pub fn new(connections: &Arc<Connections>, size: usize) -> Self {
        Self {
            queue: Arc::default(),
            reads: Arc::default(),
            connections: Arc::clone(connections),
            size,
            threads: Mutex::default(),
        }
    }

    /// Starts the threads if this is the first query.
    pub(super) fn queue(&self) -> Result<&Arc<Queue>> {
        let mut threads = self.threads.lock();
        while threads.len() < self.size {
            let queue = Arc::clone(&self.queue);
            let (connections, reads) = (Arc::clone(&self.connections), Arc::clone(&self.reads));
            let thread = thread::Builder::new().name("rowwatch-live".into());
            threads.push(thread.spawn(move || {
                while let Some(query) = queue.next() {
                    query.run(&connections, &reads);
                }
            })?);
        }
        Ok(&self.queue)
    }

    pub fn is_own_thread(&self) -> bool {
        let here = thread::current().id();
        self.threads
            .lock()
            .iter()
            .any(|it| it.thread().id() == here)
    }

    /// Waits until each query has accounted for the commits that it has heard.
    pub fn catch_up(&self) {
        let queries = self.queue.queries();
        let owed: Vec<u64> = queries.iter().map(|query| query.runs_owed()).collect();
        self.queue.update(|state| state.hurried += 1);
        for (query, runs) in queries.iter().zip(owed) {
            query.wait_for(runs);
        }
        self.queue.update(|state| state.hurried -= 1);
    }
}

impl Drop for LivePool {
    fn drop(&mut self) {
        for query in self.queue.queries() {
            query.end(Ending::Closed);
        }
        self.queue.update(|state| state.stopping = true);
        // A query's closure may have held the last clone of the database.
        if !self.is_own_thread() {
            for thread in self.threads.get_mut().drain(..) {
                let _ = thread.join();
            }
        }
    }
}

impl Queue {
    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    /// Adds a query, and queues its first run.
    pub fn enrol(&self, query: &Arc<Query>) {
        let entry = (Arc::clone(query), None);
        self.state.lock().queries.insert(query.id, entry);
        self.push(query.id, Instant::now());
    }

    pub fn push(&self, id: u64, due: Instant) {
        let state = &mut *self.state.lock();
        if let Some((_, slot)) = state.queries.get_mut(&id) {
            *slot = Some(due);
            state.due.insert((due, id));
            self.state_changed.notify_one();
        }
    }

    /// Makes a query due now, unless a worker has taken it.
    pub fn hurry(&self, id: u64) {
        if self.state.lock().dequeue(id) {
            self.push(id, Instant::now());
        }
    }

    pub fn forget(&self, id: u64) {
        let mut state = self.state.lock();
        state.dequeue(id);
        state.queries.remove(&id);
    }

    fn queries(&self) -> Vec<Arc<Query>> {
        let state = self.state.lock();
        state.queries.values().map(|it| Arc::clone(&it.0)).collect()
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.state_changed.notify_all();
    }

    fn next(&self) -> Option<Arc<Query>> {
        let mut state = self.state.lock();
        loop {
            match state.due.first().copied() {
                Some((due, id)) if state.hurried > 0 || due <= Instant::now() => {
                    state.dequeue(id);
                    // This worker may have been the one to keep time for the rest.
                    if !state.due.is_empty() {
                        self.state_changed.notify_one();
                    }
                    return Some(Arc::clone(&state.queries[&id].0));
                }
                Some((due, _)) => drop(self.state_changed.wait_until(&mut state, due)),
                None if state.stopping => return None,
                None => self.state_changed.wait(&mut state),
            }
        }
    }
}

impl State {
    fn dequeue(&mut self, id: u64) -> bool {
        let due = self.queries.get_mut(&id).and_then(|(_, due)| due.take());
        due.is_some_and(|due| self.due.remove(&(due, id)))
    }
}
