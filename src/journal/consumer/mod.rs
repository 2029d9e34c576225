//! Threads that hand the journal to a handler, and keep a cursor.

mod attempts;
mod builder;
mod dead_letter;
mod runner;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::{Condvar, Mutex};

pub use attempts::{HandlerError, OnFailure};
pub use builder::ConsumerBuilder;
pub use dead_letter::DeadLetter;
#[cfg(feature = "delivery")]
pub(crate) use runner::{Found, STANDBY_PAUSE, Step};
pub(crate) use runner::{Policy, Runner};

use super::filter::Filters;
use crate::error::{Error, Result};
use crate::store::{Stop, Store, time};

/// A running consumer. Dropping it does what [`stop`](Self::stop) does.
#[derive(Debug)]
#[must_use = "dropping it stops the consumer"]
pub struct Consumer {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
    progress: Arc<Progress>,
}

#[derive(Debug, Default)]
struct Progress {
    state: Mutex<State>,
    state_changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    handled: u64,
    end: Option<Result<()>>,
}

impl Progress {
    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.state_changed.notify_all();
    }
}

impl Consumer {
    /// The cursor must exist.
    pub(crate) fn spawn<P: Policy>(
        store: &Store,
        name: &str,
        filters: Filters,
        policy: impl FnOnce(Stop) -> P,
    ) -> Result<Self> {
        let ((sender, stop), progress) = (Stop::new(), Arc::<Progress>::default());
        let policy = policy(stop.clone());
        let runner = Runner::new(store, name, filters, stop, Arc::clone(&progress));
        let theirs = Arc::clone(&progress);
        let thread = thread::Builder::new().name("rowwatch-consumer".into());
        let thread = thread.spawn(move || {
            let end = crate::error::catch(|| runner.run(policy)).and_then(|end| end);
            theirs.update(|state| state.end = Some(end));
        })?;
        Ok(Self {
            stop: Some(sender),
            thread: Some(thread),
            progress,
        })
    }

    /// Waits until this consumer has dealt with every event up to `seq`. Gives `false` after
    /// `timeout`.
    ///
    /// # Errors
    /// The one that has ended the consumer.
    pub fn wait_for(&self, seq: u64, timeout: Duration) -> Result<bool> {
        let mut state = self.progress.state.lock();
        let is_pending = |state: &mut State| state.handled < seq && state.end.is_none();
        (self.progress.state_changed).wait_while_until(
            &mut state,
            is_pending,
            time::deadline(timeout),
        );
        match &state.end {
            Some(end) if state.handled < seq => end.clone().and(Err(Error::Closed)),
            _ => Ok(state.handled >= seq),
        }
    }

    /// Lets the handler finish its batch, saves the cursor and joins the thread.
    ///
    /// # Errors
    /// The one that has ended the consumer, or that kept it from saving. A consumer outlasts a
    /// locked or unreachable database, and ends at [`Error::Pruned`], a deleted cursor or a
    /// replaced file.
    pub fn stop(mut self) -> Result<()> {
        self.join();
        self.progress.state.lock().end.clone().unwrap_or(Ok(()))
    }

    /// Whether an error has ended it, which [`stop`](Self::stop) then gives.
    pub fn has_ended(&self) -> bool {
        self.progress.state.lock().end.is_some()
    }

    /// Asks it to stop, without waiting.
    pub(crate) fn signal_stop(&mut self) {
        self.stop = None;
    }

    fn join(&mut self) {
        self.signal_stop();
        // The handler may own its consumer.
        let is_other = |it: &JoinHandle<()>| it.thread().id() != thread::current().id();
        let _ = self.thread.take().filter(is_other).map(JoinHandle::join);
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.join();
    }
}
