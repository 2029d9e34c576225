//! The few threads that run all of a database's live queries.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::query::{Ending, Query};
use super::queue::Queue;
use super::reads::Reads;
use crate::database::{Connections, Database, Dependent};
use crate::error::Result;

/// Dropping it closes every query and joins the threads.
pub(super) struct LivePool {
    queue: Arc<Queue<Query>>,
    reads: Arc<Reads>,
    connections: Arc<Connections>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl LivePool {
    pub fn of(db: &Database) -> &Self {
        db.dependent(|connections| Self {
            queue: Arc::new(Queue::new()),
            reads: Arc::default(),
            connections: Arc::clone(connections),
            threads: Mutex::default(),
        })
    }

    /// Starts the threads if this is the first query.
    pub fn queue(&self) -> Result<&Arc<Queue<Query>>> {
        let mut threads = self.threads.lock();
        while threads.len() < self.connections.settings().live_threads {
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
}

impl Dependent for LivePool {
    fn is_own_thread(&self) -> bool {
        let here = thread::current().id();
        let threads = self.threads.lock();
        threads.iter().any(|it| it.thread().id() == here)
    }

    fn catch_up(&self) {
        let queries = self.queue.queries();
        let owed: Vec<u64> = queries.iter().map(|query| query.runs_owed()).collect();
        self.queue.hurry_during(|| {
            for (query, runs) in queries.iter().zip(owed) {
                query.wait_for(runs);
            }
        });
    }
}

impl Drop for LivePool {
    fn drop(&mut self) {
        for query in self.queue.queries() {
            query.end(Ending::Closed);
        }
        self.queue.stop();
        // A query's closure may have held the last clone of the database.
        if !self.is_own_thread() {
            for thread in self.threads.get_mut().drain(..) {
                let _ = thread.join();
            }
        }
    }
}
