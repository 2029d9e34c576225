//! The thread that looks for outside commits while someone listens.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Connections;
use super::pace::Pace;
use crate::dispatch::{Inbox, Source};
use crate::error::Result;
use crate::watcher::Watcher;

/// Dropping it joins the thread.
pub(super) struct Monitor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    connections: Arc<Connections>,
    inbox: Arc<Inbox>,
    alarm: Arc<Alarm>,
}

/// Apart from the rest, since the thread of file events is not joined, and must not keep the
/// connections open.
#[derive(Default)]
struct Alarm {
    /// Lent to that thread until the monitor stops, so that it can look without waking another.
    connections: Mutex<Option<Arc<Connections>>>,
    state: Mutex<State>,
    state_changed: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` while nobody listens.
    pace: Option<Pace>,
    stopping: bool,
}

impl Monitor {
    /// Gives `None` for a database in memory, which nobody else can write.
    pub fn start(connections: &Arc<Connections>, watcher: &Watcher) -> Result<Option<Self>> {
        if connections.files().paths().next().is_none() {
            return Ok(None);
        }
        let shared = Arc::new(Shared {
            connections: Arc::clone(connections),
            inbox: Arc::clone(&watcher.dispatcher.inbox),
            alarm: Arc::default(),
        });
        *shared.alarm.connections.lock() = Some(Arc::clone(connections));
        let source: Weak<Shared> = Arc::downgrade(&shared);
        watcher.dispatcher.add_source(source);
        let poll_interval = connections.settings().poll_interval;
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("rowwatch-outside".into());
        let thread = Some(thread.spawn(move || theirs.run(poll_interval))?);
        Ok(Some(Self { shared, thread }))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.shared.alarm.connections.lock().take();
        self.shared.alarm.state.lock().stopping = true;
        self.shared.alarm.state_changed.notify_one();
        if let Some(Err(_)) = self.thread.take().map(JoinHandle::join) {
            log::error!("the thread that looks for outside commits panicked");
        }
    }
}

impl Alarm {
    fn look(&self) {
        let began = Instant::now();
        let look = self.connections.lock().as_ref().map(|it| it.look_outside());
        if let (Some(look), Some(pace)) = (look, &mut self.state.lock().pace) {
            pace.looked(began, look);
        }
    }
}

impl Source for Shared {
    fn catch_up(&self) {
        self.connections.look_outside();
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
                self.alarm.look();
            }
        }
    }

    /// False once the monitor is stopping.
    fn wait_for_listener(&self) -> bool {
        let mut state = self.alarm.state.lock();
        let is_idle = |state: &mut State| !state.stopping && !self.inbox.has_listeners();
        self.alarm.state_changed.wait_while(&mut state, is_idle);
        !state.stopping
    }

    /// False once nobody listens.
    fn wait_until_due(&self) -> bool {
        let mut state = self.alarm.state.lock();
        while let Some(due) = state.pace.as_ref().map(Pace::due) {
            if state.stopping || !self.inbox.has_listeners() {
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
        let alarm = Arc::clone(&self.alarm);
        super::file_events::hear(self.connections.files(), move |event| {
            let mut state = alarm.state.lock();
            let Some(pace) = &mut state.pace else { return };
            let was_due = pace.due();
            let deaf_for = pace.heard(Instant::now(), event);
            let is_due = pace.due() <= Instant::now();
            drop(state);
            if is_due {
                alarm.look();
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
