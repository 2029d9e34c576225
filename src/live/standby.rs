//! Shortens the way from a lone write to the values that it changes.
//!
//! Waking a thread that has slept for a millisecond takes about as long as a small write, and three
//! would be woken in turn: the dispatcher, a worker and the receiver. So when the last write has led to
//! a run, the next one wakes a worker as it begins, and that worker polls for its task. If the writing
//! thread then waits for a value, it polls too. None of this decides which queries run.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The longest that a thread polls.
const PATIENCE: Duration = Duration::from_micros(500);

/// A thread that polls is not woken, so it can lose its core for a whole time slice. This much delay
/// shows that the cores are busy.
const LOST_CORE: Duration = Duration::from_millis(1);

/// How long nobody polls once the cores were found busy.
const RESPITE: Duration = Duration::from_millis(100);

thread_local! {
    /// Until when this thread's last write is expected to lead to a value.
    static VALUE_DUE: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub(super) struct Standby {
    has_cores: bool,
    /// A run has ended since the last write did. In a stream of writes, that is rare.
    has_run: AtomicBool,
    /// The last write that was timed took less than a thread polls. One that waits for the disk
    /// does not.
    was_quick: AtomicBool,
    not_before: Mutex<Instant>,
}

impl Standby {
    pub fn new() -> Self {
        Self {
            has_cores: thread::available_parallelism().is_ok_and(|it| it.get() > 1),
            has_run: AtomicBool::new(false),
            was_quick: AtomicBool::new(false),
            not_before: Mutex::new(Instant::now()),
        }
    }

    pub fn note_run(&self) {
        self.has_run.store(self.has_cores, Ordering::Relaxed);
    }

    /// Called as a write begins. It gives the time if the write is likely to lead to a run.
    pub fn begin_write(&self) -> Option<Instant> {
        self.has_run.load(Ordering::Relaxed).then(Instant::now)
    }

    /// Until when a worker should poll for the work of a write that began then, if at all.
    pub fn deadline(&self, began: Instant) -> Option<Instant> {
        let is_worth_it =
            self.was_quick.load(Ordering::Relaxed) && began >= *self.not_before.lock();
        is_worth_it.then(|| began + PATIENCE)
    }

    pub fn end_write(&self, began: Option<Instant>, is_awaited: bool) {
        if self.has_run.load(Ordering::Relaxed) {
            self.has_run.store(false, Ordering::Relaxed);
        }
        if let Some(began) = began {
            let now = Instant::now();
            (self.was_quick).store(now < began + PATIENCE, Ordering::Relaxed);
            VALUE_DUE.set(is_awaited.then(|| now + PATIENCE));
        }
    }

    /// Gives way to other threads until `is_ready`, or until the deadline.
    pub fn poll(&self, deadline: Instant, is_ready: impl Fn() -> bool) {
        let mut last = Instant::now();
        while last < deadline && !is_ready() {
            thread::yield_now();
            let now = Instant::now();
            if now - std::mem::replace(&mut last, now) > LOST_CORE {
                *self.not_before.lock() = now + RESPITE;
            }
        }
    }

    /// Polls if this thread has just made a write for which a worker stood by.
    pub fn poll_after_write(&self, is_ready: impl Fn() -> bool) {
        if let Some(deadline) = VALUE_DUE.take() {
            self.poll(deadline, is_ready);
        }
    }
}
