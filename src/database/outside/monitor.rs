//! The thread that looks for outside commits while someone listens.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::alarm::{Alarm, State};
use super::follower::Outside;
use super::pace::Pace;
use crate::dispatch::Source;
use crate::error::Result;
use crate::watcher::Watcher;

/// Dropping it joins the thread.
pub(in crate::database) struct Monitor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    outside: Arc<Outside>,
    alarm: Arc<Alarm>,
    /// Lent to the thread of file events until the monitor stops, so that it can look without
    /// waking another. That thread is not joined, and must not keep the lookout open.
    lent: Arc<Mutex<Option<Arc<Outside>>>>,
}

impl Monitor {
    pub fn start(
        outside: &Arc<Outside>,
        watcher: &Watcher,
        poll_interval: Duration,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            outside: Arc::clone(outside),
            alarm: Arc::clone(&outside.alarm),
            lent: Arc::new(Mutex::new(Some(Arc::clone(outside)))),
        });
        let source: Weak<Shared> = Arc::downgrade(&shared);
        watcher.dispatcher.add_source(source);
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("rowwatch-outside".into());
        let thread = Some(thread.spawn(move || theirs.run(poll_interval))?);
        Ok(Self { shared, thread })
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.shared.lent.lock().take();
        self.shared.alarm.state.lock().stopping = true;
        self.shared.alarm.state_changed.notify_one();
        if let Some(Err(_)) = self.thread.take().map(JoinHandle::join) {
            log::error!("the thread that looks for outside commits panicked");
        }
    }
}

fn look(outside: &Outside) {
    if let Some(pace) = &mut outside.alarm.state.lock().pace {
        pace.begin_look();
    }
    let (began, look) = (Instant::now(), outside.look());
    if let Some(pace) = &mut outside.alarm.state.lock().pace {
        pace.looked(began, look);
    }
}

impl Source for Shared {
    fn catch_up(&self) {
        self.outside.look();
        if self.alarm.state.lock().pace.is_none() {
            self.alarm.state_changed.notify_one();
        }
    }
}

impl Shared {
    fn run(&self, poll_interval: Duration) {
        while self.wait_for_listener() {
            let events = self.hear_files();
            let pace = Pace::new(Instant::now(), poll_interval, events.is_some());
            self.alarm.state.lock().pace = Some(pace);
            while self.wait_until_due() {
                look(&self.outside);
            }
            // Lets the follower see that nobody is left.
            self.outside.look();
        }
    }

    /// False once the monitor is stopping.
    fn wait_for_listener(&self) -> bool {
        let mut state = self.alarm.state.lock();
        let is_idle = |state: &mut State| !state.stopping && !self.outside.inbox.has_listeners();
        self.alarm.state_changed.wait_while(&mut state, is_idle);
        !state.stopping
    }

    /// False once nobody listens.
    fn wait_until_due(&self) -> bool {
        let mut state = self.alarm.state.lock();
        while let Some(due) = state.pace.as_ref().map(Pace::due) {
            if state.stopping || !self.outside.inbox.has_listeners() {
                state.pace = None;
            } else if Instant::now() >= due {
                return true;
            } else {
                self.alarm.state_changed.wait_until(&mut state, due);
            }
        }
        false
    }

    #[cfg(feature = "fs-events")]
    fn hear_files(&self) -> Option<impl Sized> {
        let (alarm, lent) = (Arc::clone(&self.alarm), Arc::clone(&self.lent));
        super::file_events::hear(&self.outside.files, move |event| {
            let mut state = alarm.state.lock();
            let Some(pace) = &mut state.pace else { return };
            let was_due = pace.due();
            let deaf_for = pace.heard(Instant::now(), event);
            let is_due = pace.due() <= Instant::now();
            drop(state);
            if is_due && let Some(outside) = &*lent.lock() {
                look(outside);
            }
            if alarm
                .state
                .lock()
                .pace
                .as_ref()
                .is_some_and(|it| it.due() < was_due)
            {
                alarm.state_changed.notify_one();
            }
            // Meanwhile the system merges events, and the writer has nobody to wake.
            thread::sleep(deaf_for);
        })
    }

    #[cfg(not(feature = "fs-events"))]
    fn hear_files(&self) -> Option<()> {
        None
    }
}
