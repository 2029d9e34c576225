//! A bounded pool of connections that are opened as they are needed.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::dispatch::{Blocker, blocked_by};
use crate::error::{Error, Result};

pub(crate) trait Pooled {
    /// The pool calls this when a connection comes back, and closes one that gives `false`.
    fn reset(&mut self) -> bool;
}

pub(crate) struct Pool<T> {
    state: Mutex<State<T>>,
    one_is_free: Condvar,
    /// What a timeout calls a connection.
    what: &'static str,
}

struct State<T> {
    /// The last to come back is the first to go out, since its caches are the warmest.
    idle: Vec<T>,
    usage: Usage,
}

#[derive(Clone, Copy, Default)]
#[cfg_attr(not(feature = "store"), allow(dead_code))]
pub(crate) struct Usage {
    pub max: usize,
    pub lent: usize,
    pub idle: usize,
    pub timeouts: u64,
}

/// A place in the pool, with its connection once that is open.
pub(crate) struct Lease<'a, T: Pooled> {
    pool: &'a Pool<T>,
    pub held: Option<T>,
}

impl<T: Pooled> Pool<T> {
    pub fn new(max: usize, what: &'static str) -> Self {
        let usage = Usage {
            max,
            ..Usage::default()
        };
        Self {
            state: Mutex::new(State {
                idle: Vec::new(),
                usage,
            }),
            one_is_free: Condvar::new(),
            what,
        }
    }

    pub fn lease(&self, deadline: Instant, blocker: Blocker) -> Result<Lease<'_, T>> {
        let mut state = self.state.lock();
        let is_exhausted = |state: &mut State<T>| state.usage.lent == state.usage.max;
        if is_exhausted(&mut state) {
            blocked_by(blocker, || {
                self.one_is_free
                    .wait_while_until(&mut state, is_exhausted, deadline)
            });
        }
        if is_exhausted(&mut state) {
            state.usage.timeouts += 1;
            return Err(Error::timeout(self.what));
        }
        state.usage.lent += 1;
        let held = state.idle.pop();
        Ok(Lease { pool: self, held })
    }

    pub fn grow(&self) {
        self.state.lock().usage.max += 1;
        self.one_is_free.notify_one();
    }

    #[cfg(feature = "store")]
    pub fn usage(&self) -> Usage {
        let state = self.state.lock();
        Usage {
            idle: state.idle.len(),
            ..state.usage
        }
    }
}

impl<T: Pooled> Drop for Lease<'_, T> {
    fn drop(&mut self) {
        let held = self.held.take().and_then(|mut it| it.reset().then_some(it));
        let mut state = self.pool.state.lock();
        state.usage.lent -= 1;
        state.idle.extend(held);
        drop(state);
        self.pool.one_is_free.notify_one();
    }
}
