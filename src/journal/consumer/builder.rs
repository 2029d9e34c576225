//! A consumer's settings.

use std::time::Duration;

use super::attempts::{Attempts, Handler, Settings};
use super::{Consumer, HandlerError, OnFailure};
use crate::error::{Error, Result};
use crate::journal::cursor::Cursor;
use crate::journal::filter::Filters;
use crate::journal::{Event, Filter, Journal, Start};
use crate::store::{Backoff, Store, StoreTransaction};

impl Journal {
    /// Prepares a thread that hands events to a handler, and keeps its position under `name`.
    ///
    /// Of several consumers with one name, in any processes, one runs and the others stand by.
    ///
    /// ```
    /// # use rowwatch::journal::{Journal, NewEvent};
    /// # let journal = Journal::open(&rowwatch::Database::open_in_memory()?)?;
    /// let mailer = journal.consumer("mailer").batch_size(10).start(|events| {
    ///     for event in events {
    ///         println!("welcome, {}", event.payload::<String>()?);
    ///     }
    ///     Ok(())
    /// })?;
    /// let seq = journal.append(NewEvent::new("user.joined", "red")?)?;
    /// assert!(mailer.wait_for(seq, std::time::Duration::from_secs(60))?);
    /// mailer.stop()?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn consumer(&self, name: impl Into<String>) -> ConsumerBuilder {
        ConsumerBuilder {
            store: self.store.clone(),
            start: Start::Beginning,
            name: name.into(),
            filters: Filters::default(),
            settings: Settings {
                batch_size: 100,
                lag: Duration::ZERO,
                save_interval: Duration::ZERO,
                backoff: Backoff::exponential(Duration::from_millis(100), Duration::from_secs(30)),
                max_attempts: 5,
                on_failure: OnFailure::Block,
            },
        }
    }
}

/// A consumer that has not started, from [`Journal::consumer`].
#[derive(Debug)]
#[must_use = "the consumer runs only after `start`"]
pub struct ConsumerBuilder {
    store: Store,
    start: Start,
    name: String,
    filters: Filters,
    settings: Settings,
}

impl ConsumerBuilder {
    /// Adds a filter. An event must match one of them, and a name keeps its filters for good.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filters.0.insert(filter);
        self
    }

    /// Where to begin if the name is new: [`Start::Beginning`] by default.
    pub fn start_at(mut self, start: Start) -> Self {
        self.start = start;
        self
    }

    /// The most events in one call: 100 by default, and at least 1.
    pub fn batch_size(mut self, events: usize) -> Self {
        self.settings.batch_size = events;
        self
    }

    /// Holds each event back until it is this old.
    pub fn lag(mut self, lag: Duration) -> Self {
        self.settings.lag = lag;
        self
    }

    /// Saves the cursor this often and at the stop, instead of after each batch. A crash then
    /// repeats up to this much work. It has no effect on an exactly-once consumer.
    pub fn save_every(mut self, interval: Duration) -> Self {
        self.settings.save_interval = interval;
        self
    }

    /// How often a batch is tried before [`on_failure`](Self::on_failure) applies: 5 by default,
    /// and at least 1.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.settings.max_attempts = attempts;
        self
    }

    /// The pauses between attempts: by default from 100 ms, doubling up to 30 s.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.settings.backoff = backoff;
        self
    }

    /// What follows the last attempt: [`OnFailure::Block`] by default.
    pub fn on_failure(mut self, action: OnFailure) -> Self {
        self.settings.on_failure = action;
        self
    }

    /// Starts it with a handler that sees each event at least once. An error or a panic makes it
    /// see the batch again.
    ///
    /// # Errors
    /// [`Error::FilterChanged`], and [`Error::InvalidArgument`] for a setting out of range.
    pub fn start(
        self,
        handler: impl FnMut(&[Event]) -> Result<(), HandlerError> + Send + 'static,
    ) -> Result<Consumer> {
        self.spawn(Handler::AtLeastOnce(Box::new(handler)))
    }

    /// Starts it with a handler that runs in the transaction that saves the cursor, so that what
    /// it writes there happens exactly once for each event.
    pub fn start_exactly_once(
        self,
        handler: impl FnMut(&mut StoreTransaction<'_>, &[Event]) -> Result<(), HandlerError>
        + Send
        + 'static,
    ) -> Result<Consumer> {
        self.spawn(Handler::ExactlyOnce(Box::new(handler)))
    }

    fn spawn(self, handler: Handler) -> Result<Consumer> {
        if self.settings.batch_size == 0 {
            return Err(Error::invalid("batch_size", "must be at least 1"));
        }
        if self.settings.max_attempts == 0 {
            return Err(Error::invalid("max_attempts", "must be at least 1"));
        }
        let filters = self.filters.text()?;
        self.store.catch_up()?;
        (self.store).change(|tx| Cursor::create(tx, &self.name, &filters, self.start))?;
        let settings = self.settings;
        Consumer::spawn(&self.store, &self.name, self.filters, |_| Attempts {
            settings,
            handler,
        })
    }
}
