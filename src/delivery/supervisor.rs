//! Keeps the streams that run in step with those that are stored.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::courier::Outlets;
use super::{Streams, cursor_name, retry};
use crate::error::{Error, Result};
use crate::journal::Consumer;
use crate::store::tables::{cursors, streams};
use crate::store::{Stop, Wake, json, time};

const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Supervisor {
    streams: Streams,
    outlets: Arc<Outlets>,
    /// By name and revision.
    running: HashMap<(String, i64), Consumer>,
    /// Told to stop. Waiting for a slow request of theirs would hold up other streams' changes.
    leaving: Vec<Consumer>,
}

impl Supervisor {
    pub fn new(streams: Streams, outlets: Arc<Outlets>) -> Self {
        Self {
            streams,
            outlets,
            running: HashMap::new(),
            leaving: Vec::new(),
        }
    }

    pub fn run(mut self, wake: &Wake, stop: &Stop) -> Result<()> {
        while !stop.is_due() {
            wake.lower();
            let retry_at = match self.adjust() {
                // For a consumer that ends just after the reset that would have saved it.
                Ok(()) => time::deadline(10 * RETRY),
                Err(error) if error.is_final() => return Err(error),
                Err(error) => {
                    log::warn!("cannot start every stream, and will try again: {error}");
                    time::deadline(RETRY)
                }
            };
            wake.wait(Some(retry_at), stop)?;
        }
        Ok(())
    }

    fn adjust(&mut self) -> Result<()> {
        let mut stored = self.streams.journal.store.read(streams::list)?;
        self.streams
            .dispatched
            .lock()
            .retain(|name, _| stored.iter().any(|it| it.name == *name));
        stored.retain(|it| it.is_running);
        let is_stored = |(name, revision): &(String, i64)| {
            stored
                .iter()
                .any(|it| (&it.name, it.revision) == (name, *revision))
        };
        self.leaving.retain(|it| !it.has_ended());
        self.leaving.extend(
            self.running
                .extract_if(|key, _| !is_stored(key))
                .map(|(_, it)| it),
        );
        self.leaving.iter_mut().for_each(Consumer::signal_stop);

        if self.running.values().any(Consumer::has_ended) {
            let cursors = self.streams.journal.cursors()?;
            let can_go_on = |name: &str| {
                cursors
                    .iter()
                    .any(|it| it.name == cursor_name(name) && !it.is_pruned)
            };
            self.running
                .retain(|(name, _), it| !(it.has_ended() && can_go_on(name)));
        }

        let mut outcome = Ok(());
        for row in &stored {
            let key = (row.name.clone(), row.revision);
            if !self.running.contains_key(&key) {
                let started = retry::start(&self.streams, &self.outlets, row);
                if let Err(error @ (Error::Json(_) | Error::InvalidArgument { .. })) = &started {
                    let (cursor, error) = (cursor_name(&row.name), json::describe(error));
                    self.streams.journal.store.change(|tx| {
                        // The settings may have been mended since they were read.
                        if streams::has_revision(tx, &row.name, row.revision)? {
                            cursors::block(tx, &cursor, &error)?;
                        }
                        Ok(())
                    })?;
                }
                outcome =
                    outcome.and(started.map(|consumer| drop(self.running.insert(key, consumer))));
            }
        }
        outcome
    }
}

impl Drop for Supervisor {
    /// So that they wind down side by side.
    fn drop(&mut self) {
        self.running.values_mut().for_each(Consumer::signal_stop);
    }
}
