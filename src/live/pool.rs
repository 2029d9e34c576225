//! The few threads that run all of a database's live queries.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::narrowing::Sieve;
use super::query::{Ending, Workshop};
use super::queue::{Queue, Task};
use super::reads::Reads;
use crate::database::{Database, Dependent};
use crate::error::Result;

/// Dropping it closes every query and joins the threads.
pub(super) struct LivePool {
    workshop: Arc<Workshop>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl LivePool {
    pub fn of(db: &Database) -> &Self {
        db.dependent(|connections| {
            let queue = Arc::new(Queue::new());
            let theirs = Arc::clone(&queue);
            let workshop = Workshop {
                sieve: Sieve::new(connections, db.watcher(), move || theirs.push_sift()),
                reads: Reads::new(connections),
                connections: Arc::clone(connections),
                inbox: Arc::clone(&db.watcher().dispatcher.inbox),
                queue,
            };
            Self {
                workshop: Arc::new(workshop),
                threads: Mutex::default(),
            }
        })
    }

    /// Starts the threads if this is the first query.
    pub fn workshop(&self) -> Result<&Arc<Workshop>> {
        let mut threads = self.threads.lock();
        while threads.len() < self.workshop.connections.settings().live_threads {
            let workshop = Arc::clone(&self.workshop);
            let thread = thread::Builder::new().name("rowwatch-live".into());
            threads.push(thread.spawn(move || {
                while let Some(task) = workshop.queue.next() {
                    match task {
                        Task::Run(query) => query.run(&workshop),
                        Task::Sift => workshop.sift(),
                    }
                }
            })?);
        }
        Ok(&self.workshop)
    }
}

impl Dependent for LivePool {
    fn is_own_thread(&self) -> bool {
        let here = thread::current().id();
        let threads = self.threads.lock();
        threads.iter().any(|it| it.thread().id() == here)
    }

    fn catch_up(&self) {
        self.workshop.sift();
        let queries = self.workshop.queue.queries();
        let owed: Vec<u64> = queries.iter().map(|query| query.runs_owed()).collect();
        self.workshop.queue.hurry_during(|| {
            for (query, runs) in queries.iter().zip(owed) {
                query.wait_for(runs);
            }
        });
    }
}

impl Drop for LivePool {
    fn drop(&mut self) {
        if !self.workshop.connections.is_in_transaction() {
            self.workshop.sift();
        }
        for query in self.workshop.queue.queries() {
            query.end(Ending::Closed);
        }
        self.workshop.queue.stop();
        // A query's closure may have held the last clone of the database.
        if !self.is_own_thread() {
            for thread in self.threads.get_mut().drain(..) {
                let _ = thread.join();
            }
        }
    }
}
