//! The few threads that run all of a database's live queries.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::definitions::Definitions;
use super::query::{Ending, Shared};
use super::queue::{Queue, Task, Worker};
use super::reads::Reads;
use crate::connections::Connections;
use crate::error::Result;
use crate::watcher::Watcher;

const DEFAULT_THREADS: usize = 4;

/// With spare workers, which start only while slow runs hold all the others.
const MAX_THREADS: usize = 32;

/// Dropping it closes every query and joins the threads.
pub(crate) struct LivePool {
    shared: Arc<Shared>,
    threads: Threads,
}

type Threads = Arc<Mutex<Vec<JoinHandle<()>>>>;

impl LivePool {
    pub fn new(connections: &Arc<Connections>, watcher: &Watcher) -> Self {
        // A program that has chosen the number gets no spare workers, so one is kept for quick runs.
        let chosen = connections.settings().live_threads;
        let queue = Arc::new(Queue::new(
            chosen.map_or(DEFAULT_THREADS, |it| (it - 1).max(1)),
        ));
        let shared = Shared {
            sieve: cfg_select! {
                feature = "narrowing" => {{
                    let queue = Arc::clone(&queue);
                    let ask_for_sift = move || queue.push_sift();
                    Some(Box::new(super::narrowing::KeySieve::new(connections, watcher, ask_for_sift)))
                }}
                _ => None,
            },
            commits_sifted: Default::default(),
            reads: Reads::default(),
            definitions: Definitions::default(),
            connections: Arc::clone(connections),
            watcher: watcher.clone(),
            queue,
        };
        Self {
            shared: Arc::new(shared),
            threads: Arc::default(),
        }
    }

    /// Starts the threads if this is the first query.
    pub(super) fn shared(&self) -> Result<&Arc<Shared>> {
        self.shared.inbox().process.check()?;
        let mut threads = self.threads.lock();
        while threads.len()
            < self
                .shared
                .connections
                .settings()
                .live_threads
                .unwrap_or(DEFAULT_THREADS)
        {
            threads.push(start(&self.shared, &self.threads, Worker::Regular)?);
        }
        Ok(&self.shared)
    }

    /// Makes a write, with a worker standing by if it is likely to lead to a run.
    pub fn around_write<T>(&self, write: impl FnOnce() -> T) -> T {
        let queue = &self.shared.queue;
        let began = queue.standby.begin_write();
        let deadline = began.and_then(|it| queue.standby.deadline(it));
        let is_awaited = deadline.is_some_and(|it| queue.expect_run(it));
        let outcome = write();
        queue.standby.end_write(began, is_awaited);
        // A sift reads the WAL itself, so it need not wait for the dispatcher.
        #[cfg(feature = "narrowing")]
        if is_awaited {
            queue.push_sift();
        }
        outcome
    }

    pub fn is_own_thread(&self) -> bool {
        let here = thread::current().id();
        let threads = self.threads.lock();
        threads.iter().any(|it| it.thread().id() == here)
    }

    /// Waits until the commits that have been heard are accounted for.
    pub fn catch_up(&self) -> Result<()> {
        self.shared.sift();
        let queue = &self.shared.queue;
        match &queue.busy_queries()[..] {
            [] => Ok(()),
            busy => queue.hurry_during(|| busy.iter().try_for_each(|it| it.catch_up())),
        }
    }
}

fn start(
    shared: &Arc<Shared>,
    threads: &Threads,
    worker: Worker,
) -> std::io::Result<JoinHandle<()>> {
    let (shared, threads) = (Arc::clone(shared), Arc::clone(threads));
    thread::Builder::new()
        .name("rowwatch-live".into())
        .spawn(move || {
            let mut needs_reader = worker == Worker::Spare;
            while let Some((task, was_last)) = shared.queue.next(worker) {
                if std::mem::take(&mut needs_reader) {
                    shared.connections.allow_another_reader();
                }
                if was_last && shared.connections.settings().live_threads.is_none() {
                    add_spare(&shared, &threads);
                }
                match task {
                    Task::Run(query) => query.run(&shared),
                    Task::Tick(query) => query.tick(),
                    Task::Sift => shared.sift(),
                }
            }
        })
}

fn add_spare(shared: &Arc<Shared>, threads: &Threads) {
    let mut all = threads.lock();
    // One that has just started is not waiting yet, but will be.
    if all.len() < MAX_THREADS && all.len() <= shared.queue.workers_with_a_task() {
        let explain = |error: &_| log::warn!("slow live queries may hold up quick ones: {error}");
        all.extend(start(shared, threads, Worker::Spare).inspect_err(explain));
    }
}

impl Drop for LivePool {
    fn drop(&mut self) {
        if !self.shared.connections.is_in_transaction() {
            self.shared.sift();
        }
        for query in self.shared.queue.queries() {
            query.end(Ending::Closed);
        }
        self.shared.queue.stop();
        // A query's closure may have held the last clone of the database.
        if !self.is_own_thread() {
            for thread in std::iter::from_fn(|| self.threads.lock().pop()) {
                let _ = thread.join();
            }
        }
    }
}
