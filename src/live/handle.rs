//! What a program holds of a running live query.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::cause::Cause;
use super::dependency::Dependency;
use super::query::{Ending, Query};
use crate::dispatch::{Process, Receiver, receiver_methods};
use crate::error::{Error, Result};

/// The values of a live query, for a thread to block on. Dropping it cancels the query, and
/// interrupts the statements of a run that is under way.
///
/// It holds only the latest value: one that is unread when the next comes is dropped. An error is
/// a value like any other, and the query goes on after it. Once the query is closed, or its
/// database or watcher is gone, the last value can still be received; after that every call gives
/// [`Error::Closed`] and iteration ends.
#[must_use = "dropping it cancels the query"]
pub struct Live<T, E = Error> {
    receiver: Receiver<Result<T, E>>,
    query: Arc<Query>,
}

impl<T, E: From<Error>> Live<T, E> {
    /// Waits for the next value.
    ///
    /// The end of the query comes as an error too, so a loop that goes on after errors must ask
    /// [`is_closed`](Self::is_closed). Iteration ends by itself:
    ///
    /// ```
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # let live = db.live(|tx| tx.query_row("SELECT 1", [], |row| row.get::<_, i64>(0)))?;
    /// # drop(db);
    /// for value in &live {
    ///     match value {
    ///         Ok(value) => println!("{value}"),
    ///         Err(error) => eprintln!("{error}"),
    ///     }
    /// }
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn recv(&self) -> Result<T, E> {
        self.query
            .poll_after_write(|| !self.receiver.channel().is_empty());
        self.receiver.recv()?
    }

    /// Like [`recv`](Self::recv), for an async program on any runtime. Dropping the future loses
    /// nothing.
    pub async fn recv_async(&self) -> Result<T, E> {
        self.receiver.recv_async().await?
    }

    /// The next value, if one is waiting.
    pub fn try_recv(&self) -> Result<Option<T>, E> {
        self.receiver.try_recv()?.transpose()
    }

    /// Waits for the next value, or gives `None` after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<T>, E> {
        self.receiver.recv_timeout(timeout)?.transpose()
    }
}

receiver_methods!(Live<T, E>, Result<T, E>);

impl<T, E> Live<T, E> {
    pub(super) fn new(receiver: Receiver<Result<T, E>>, query: Arc<Query>) -> Self {
        let theirs = Arc::clone(&query);
        let receiver = receiver.on_close(move || theirs.end(Ending::Cancelled));
        Self { receiver, query }
    }

    /// The tables whose commits make the query run, as its last run has left them, with the keys
    /// by which each is followed or the reason why it is followed whole. The list is empty before
    /// the first value and once the query has ended.
    pub fn dependencies(&self) -> Vec<Dependency> {
        self.query.dependencies()
    }

    /// Why the last run took place, or `None` before the first value.
    pub fn last_cause(&self) -> Option<Cause> {
        self.query.last_cause()
    }

    /// Runs the query again, for a change that no commit announces. It does not wait for the run.
    pub fn refresh(&self) {
        self.query.refresh(&Cause::Refresh);
    }
}

impl<T, E> fmt::Debug for Live<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Live").finish_non_exhaustive()
    }
}

/// Keeps a live query with a callback running.
///
/// Dropping it cancels the query without blocking. A run that is under way is interrupted, but a
/// callback finishes. [`remove`](Self::remove) waits for that.
#[must_use = "dropping the handle cancels the query; call `detach` to keep it"]
pub struct LiveHandle {
    query: Option<Arc<Query>>,
    process: Process,
}

impl LiveHandle {
    pub(super) fn new(query: Arc<Query>) -> Self {
        let (query, process) = (Some(query), Process::current());
        Self { query, process }
    }
    /// Cancels the query and waits until its closures have been dropped, so that no callback runs
    /// afterwards. Inside one of them, or in a transaction that one is waiting for, it returns
    /// without that, and no further callback starts.
    pub fn remove(self) {
        if let Some(query) = self.cancel() {
            query.wait_until_gone();
        }
    }

    /// Like [`Live::dependencies`].
    pub fn dependencies(&self) -> Vec<Dependency> {
        self.query.iter().flat_map(|it| it.dependencies()).collect()
    }

    /// Like [`Live::last_cause`].
    pub fn last_cause(&self) -> Option<Cause> {
        self.query.as_ref()?.last_cause()
    }

    /// Like [`Live::refresh`].
    pub fn refresh(&self) {
        self.query.iter().for_each(|it| it.refresh(&Cause::Refresh));
    }

    /// Keeps the query for as long as its database.
    pub fn detach(mut self) {
        self.query = None;
    }

    fn cancel(&self) -> Option<&Arc<Query>> {
        let query = self.query.as_ref().filter(|_| self.process.is_current())?;
        query.end(Ending::Cancelled);
        Some(query)
    }
}

impl Drop for LiveHandle {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl fmt::Debug for LiveHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LiveHandle").finish_non_exhaustive()
    }
}
