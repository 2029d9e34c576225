//! Feeds the server's notifications to the dispatcher.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use postgres::fallible_iterator::FallibleIterator;

use super::connection::HEALTH_CHECK_TIMEOUT;
use super::server::Server;
use crate::change::Table;
use crate::error::Result;
use crate::store::tables::JOBS;
use crate::store::{Backoff, Stop};
use crate::watcher::Watcher;

/// A commit to a queue is announced under this name, followed by the queue's.
pub(super) const QUEUE_PREFIX: &str = "rowwatch_jobs:";

/// The client's wait cannot be interrupted, so a stop takes up to this long.
const TICK: Duration = Duration::from_millis(100);

/// Dropping it joins the thread.
pub(super) struct NotifyThread {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl NotifyThread {
    pub fn start(server: Arc<Server>, watcher: Watcher, poll_interval: Duration) -> Result<Self> {
        let (sender, stop) = Stop::new();
        let run = move || {
            let mut failures = 0;
            while let Err(error) = listen(&server, &watcher, poll_interval, &stop, &mut failures) {
                failures += 1;
                let level = if failures == 1 {
                    log::Level::Warn
                } else {
                    log::Level::Debug
                };
                log::log!(
                    level,
                    "cannot listen to PostgreSQL, and will try again: {error}"
                );
                // Readers may get through where this cannot.
                let _ = watcher.invalidate(Table::all());
                stop.sleep(Backoff::for_outages().pause(failures));
            }
        };
        let thread = Some(
            thread::Builder::new()
                .name("rowwatch-listen".into())
                .spawn(run)?,
        );
        Ok(Self {
            stop: Some(sender),
            thread,
        })
    }
}

impl Drop for NotifyThread {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Gives `Ok` at the stop.
fn listen(
    server: &Server,
    watcher: &Watcher,
    poll_interval: Duration,
    stop: &Stop,
    failures: &mut u32,
) -> Result<()> {
    if stop.is_due() {
        return Ok(());
    }
    let mut connection = server.connect()?;
    let client = connection.link().client;
    // Behind a pooler in transaction mode nothing is heard, and the poll has to do.
    client.batch_execute("LISTEN rowwatch")?;
    *failures = 0;
    let mut polled_at: Option<Instant> = None;
    while !stop.is_due() {
        // The first time, this makes up for what was committed while nobody listened.
        if client.is_closed() || polled_at.is_none_or(|at| at.elapsed() >= poll_interval.max(TICK))
        {
            client.is_valid(HEALTH_CHECK_TIMEOUT)?;
            watcher.invalidate(Table::all())?;
            polled_at = Some(Instant::now());
        }
        let mut notifications = client.notifications();
        let first = notifications.timeout_iter(TICK).next()?;
        let mut tables = BTreeSet::from_iter(first.map(|it| it.payload().to_owned()));
        for _ in 0..notifications.len() {
            tables.extend(
                notifications
                    .iter()
                    .next()?
                    .map(|it| it.payload().to_owned()),
            );
        }
        if tables.iter().any(|it| it.starts_with(QUEUE_PREFIX)) {
            tables.insert(JOBS[0].to_owned());
        }
        tables
            .iter()
            .try_for_each(|table| watcher.invalidate(&**table))?;
    }
    Ok(())
}
