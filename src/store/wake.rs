//! How the threads of readers and workers sleep: until a commit, a time, or a stop.

use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, TryRecvError, at, bounded, never, select};

use crate::dispatch::ObserverHandle;
use crate::error::{Error, Result};
use crate::watcher::Watcher;

/// A flag that each commit to some tables raises. Lower it, then read, then wait.
#[derive(Debug)]
pub(crate) struct Wake {
    pub raised: Receiver<()>,
    _observer: ObserverHandle,
}

impl Wake {
    pub(super) fn new(watcher: &Watcher, tables: &[&str]) -> Result<Self> {
        let (raise, raised) = bounded(1);
        let observer = watcher.observe(tables, move |change| {
            if !change.is_init() {
                let _ = raise.try_send(());
            }
        })?;
        Ok(Self {
            raised,
            _observer: observer.with_label("store"),
        })
    }

    pub fn lower(&self) {
        let _ = self.raised.try_recv();
    }

    /// Gives `true` for a commit, and `false` at the deadline or the stop.
    pub fn wait(&self, deadline: Option<Instant>, stop: &Stop) -> Result<bool> {
        select! {
            recv(self.raised) -> raised => raised.map(|()| true).map_err(|_| Error::Closed),
            recv(stop.0) -> _ => Ok(false),
            recv(deadline.map_or_else(never, at)) -> _ => Ok(false),
        }
    }
}

/// Tells threads to stop, once the sender that came with it is dropped.
#[derive(Clone, Debug)]
pub(crate) struct Stop(pub Receiver<()>);

impl Stop {
    pub fn new() -> (Sender<()>, Self) {
        let (sender, receiver) = bounded(0);
        (sender, Self(receiver))
    }

    pub fn never() -> Self {
        Self(never())
    }

    pub fn is_due(&self) -> bool {
        self.0.try_recv() == Err(TryRecvError::Disconnected)
    }

    /// Ends early at the stop, and tells whether it has.
    pub fn sleep(&self, duration: std::time::Duration) -> bool {
        self.0
            .recv_timeout(duration)
            .is_err_and(|it| it.is_disconnected())
    }
}
