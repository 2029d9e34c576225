//! Keeps a thread from waiting for itself, directly or through other threads.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// How often a thread that waits for another checks whether that one waits for it.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What a thread can wait for. A database is known by its address.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Blocker {
    Thread(ThreadId),
    Read(usize),
    Write(usize),
}

struct Blocked {
    by: Blocker,
    /// The thread itself comes first, and then its transactions.
    holds: Vec<Blocker>,
}

static BLOCKED: Mutex<Vec<Blocked>> = Mutex::new(Vec::new());

thread_local! {
    static TRANSACTIONS: RefCell<Vec<Blocker>> = const { RefCell::new(Vec::new()) };
}

/// Marks this thread as inside a transaction until it is dropped, on the same thread.
pub(crate) struct Entered(Blocker, PhantomData<*const ()>);

impl Entered {
    pub fn read(database: usize) -> Result<Self> {
        Self::new(database, Blocker::Read(database), "read")
    }

    pub fn write(database: usize) -> Result<Self> {
        Self::new(database, Blocker::Write(database), "write")
    }

    fn new(database: usize, transaction: Blocker, call: &'static str) -> Result<Self> {
        if is_entered(database) {
            return Err(Error::WouldDeadlock { call });
        }
        // This fails only while the thread's locals are being destroyed. Nothing is checked then.
        let _ = TRANSACTIONS.try_with(|open| open.borrow_mut().push(transaction));
        Ok(Self(transaction, PhantomData))
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _ = TRANSACTIONS.try_with(|open| open.borrow_mut().retain(|&it| it != self.0));
    }
}

pub(crate) fn is_entered(database: usize) -> bool {
    is_ours(Blocker::Read(database)) || is_ours(Blocker::Write(database))
}

/// Lets other threads see what this one waits for.
pub(crate) fn blocked_by<T>(blocker: Blocker, wait: impl FnOnce() -> T) -> T {
    let here = Blocker::Thread(thread::current().id());
    let mut holds = vec![here];
    let _ = TRANSACTIONS.try_with(|open| holds.extend_from_slice(&open.borrow()));
    BLOCKED.lock().push(Blocked { by: blocker, holds });
    let outcome = wait();
    BLOCKED.lock().retain(|it| it.holds[0] != here);
    outcome
}

/// Repeats `wait` until that says that `thread` has done its part. It gives `false` instead if
/// `thread` is this one, or waits for it.
pub(crate) fn wait_for_thread(thread: ThreadId, mut wait: impl FnMut(Duration) -> bool) -> bool {
    let leads_here = || {
        let (blocked, mut awaited) = (BLOCKED.lock(), vec![Blocker::Thread(thread)]);
        while let Some(next) = (blocked.iter())
            .find(|it| !awaited.contains(&it.by) && it.holds.iter().any(|it| awaited.contains(it)))
        {
            awaited.push(next.by);
        }
        awaited.into_iter().any(is_ours)
    };
    let is_done = || loop {
        if wait(CHECK_INTERVAL) {
            break true;
        } else if leads_here() {
            break false;
        }
    };
    thread != thread::current().id() && blocked_by(Blocker::Thread(thread), is_done)
}

fn is_ours(blocker: Blocker) -> bool {
    match blocker {
        Blocker::Thread(thread) => thread == thread::current().id(),
        _ => TRANSACTIONS.try_with(|open| open.borrow().contains(&blocker)) == Ok(true),
    }
}
