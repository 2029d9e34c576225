//! The thread that looks for outside commits while someone listens.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::follower::Follower;
use super::pace::{Look, Pace};
use crate::dispatch::{Dispatcher, Source};
use crate::error::Result;

/// Dropping it joins the thread.
pub(crate) struct Monitor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    follower: Arc<Follower>,
    /// The thread of file events has the follower until the monitor stops, so that it can look
    /// without waking another. That thread is not joined, and must not keep the files open.
    lent: Arc<Mutex<Option<Arc<Follower>>>>,
}

impl Monitor {
    /// Gives `None` for a database in memory.
    pub fn start(
        follower: &Arc<Follower>,
        dispatcher: &Dispatcher,
        poll_interval: Duration,
    ) -> Result<Option<Self>> {
        if follower.files().paths().next().is_none() {
            return Ok(None);
        }
        let shared = Arc::new(Shared {
            follower: Arc::clone(follower),
            lent: Arc::new(Mutex::new(Some(Arc::clone(follower)))),
        });
        let source: Weak<Shared> = Arc::downgrade(&shared);
        dispatcher.add_source(source);
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("rowwatch-outside".into());
        let thread = Some(thread.spawn(move || theirs.run(poll_interval))?);
        Ok(Some(Self { shared, thread }))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.shared.lent.lock().take();
        self.shared.follower.timer.stop();
        if let Some(Err(_)) = self.thread.take().map(JoinHandle::join) {
            log::error!("the thread that looks for outside commits panicked");
        }
    }
}

fn look(follower: &Follower) {
    follower.timer.with_pace(Pace::begin_look);
    let (began, look) = (Instant::now(), follower.look_and_check());
    // Others look too, but only the pace needs to know that a file event was our own writer's.
    let look = match follower.progress.take_was_written() {
        true => look.max(Look::Written),
        false => look,
    };
    follower.timer.with_pace(|pace| pace.looked(began, look));
}

impl Source for Shared {
    fn catch_up(&self) {
        self.follower.check_files();
    }

    fn note_listener(&self) {
        self.follower.look();
        self.follower.timer.note_listener();
    }
}

impl Shared {
    fn run(&self, poll_interval: Duration) {
        let timer = &self.follower.timer;
        let has_listeners = || self.follower.stream.has_listeners();
        while timer.wait_for(has_listeners) {
            let events = self.hear_files();
            timer.start(Pace::new(Instant::now(), poll_interval, events.is_some()));
            while timer.wait_until_due(has_listeners) {
                look(&self.follower);
            }
            // This lets the follower see that nobody is left.
            self.follower.look();
        }
    }

    #[cfg(feature = "fs-events")]
    fn hear_files(&self) -> Option<impl Sized> {
        let (timer, lent) = (Arc::clone(&self.follower.timer), Arc::clone(&self.lent));
        super::file_events::hear(self.follower.files(), move |event| {
            let heard =
                |pace: &mut Pace| (pace.due(), pace.heard(Instant::now(), event), pace.due());
            let Some((was_due, deaf_for, due)) = timer.with_pace(heard) else {
                return;
            };
            if due <= Instant::now()
                && let Some(follower) = &*lent.lock()
            {
                look(follower);
            }
            if timer.with_pace(|pace| pace.due() < was_due) == Some(true) {
                timer.wake();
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
