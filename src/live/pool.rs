//! The few threads that run all of a database's live queries.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::query::{Ending, Shared};
use super::queue::{Queue, Task};
use super::reads::Reads;
use crate::connections::Connections;
use crate::error::Result;
use crate::watcher::Watcher;

/// Dropping it closes every query and joins the threads.
pub(crate) struct LivePool {
    pub(super) watcher: Watcher,
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl LivePool {
    pub fn new(connections: &Arc<Connections>, watcher: &Watcher) -> Self {
        let queue = Arc::new(Queue::new());
        let shared = Shared {
            sieve: cfg_select! {
                feature = "narrowing" => {{
                    let queue = Arc::clone(&queue);
                    let ask_for_sift = move || queue.push_sift();
                    Some(Box::new(super::narrowing::KeySieve::new(connections, watcher, ask_for_sift)))
                }}
                _ => None,
            },
            reads: Reads::default(),
            connections: Arc::clone(connections),
            inbox: Arc::clone(&watcher.dispatcher.inbox),
            queue,
        };
        Self {
            watcher: watcher.clone(),
            shared: Arc::new(shared),
            threads: Mutex::default(),
        }
    }

    /// Starts the threads if this is the first query.
    pub(super) fn shared(&self) -> Result<&Arc<Shared>> {
        self.shared.inbox.process.check()?;
        let mut threads = self.threads.lock();
        while threads.len() < self.shared.connections.settings().live_threads {
            let shared = Arc::clone(&self.shared);
            let thread = thread::Builder::new().name("rowwatch-live".into());
            threads.push(thread.spawn(move || {
                while let Some(task) = shared.queue.next() {
                    match task {
                        Task::Run(query) => query.run(&shared),
                        Task::Sift => shared.sift(),
                    }
                }
            })?);
        }
        Ok(&self.shared)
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
            for thread in self.threads.get_mut().drain(..) {
                let _ = thread.join();
            }
        }
    }
}
