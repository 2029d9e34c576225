//! Readers that block for one append's events at a time.

use std::fmt;
use std::time::Duration;

use super::cursor::{Cursor, has_gone_back};
use super::filter::Filters;
use super::{Event, Filter, Journal, Poller, Start};
use crate::error::{Error, Result};
use crate::store::tables::cursors::{CursorRow, ResumePoint};
use crate::store::{Stop, Store, Tx, time};

impl Journal {
    /// The events that are committed from now on and match one of `filters`, or all for none.
    pub fn stream(&self, filters: impl IntoIterator<Item = Filter>) -> Result<EventStream> {
        let head = self.head()?;
        Ok(EventStream::new(
            &self.store,
            Filters(filters.into_iter().collect()),
            ResumePoint::at(head),
            None,
        ))
    }

    /// A stream whose position is stored under `name`. It replays what came after that, or from
    /// the beginning if the name is new, and then goes on with new events.
    ///
    /// ```
    /// # use rowwatch::journal::{Journal, NewEvent};
    /// # let journal = Journal::open(&rowwatch::Database::open_in_memory()?)?;
    /// # journal.append(NewEvent::new("ping", &())?)?;
    /// let mut stream = journal.durable_stream("search-index", [])?;
    /// for event in stream.recv()? {
    ///     println!("{}", event.event_type());
    /// }
    /// stream.save()?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::FilterChanged`], and [`Error::NameInUse`] while another reader has the name.
    pub fn durable_stream(
        &self,
        name: &str,
        filters: impl IntoIterator<Item = Filter>,
    ) -> Result<EventStream> {
        let filters = Filters(filters.into_iter().collect());
        let text = filters.text()?;
        self.store
            .change(|tx| Cursor::create(tx, name, &text, Start::Beginning))?;
        let mut cursor = Cursor::new(&self.store, name);
        let resume_point = cursor.hold()?.map(|it| it.resume_point).unwrap_or_default();
        Ok(EventStream::new(
            &self.store,
            filters,
            resume_point,
            Some(cursor),
        ))
    }
}

/// Gives the matching events of one append at a time, in order, with no gap or repeat.
///
/// In a durable stream, a batch counts as handled when the next is asked for, or at
/// [`save`](Self::save). Dropping the stream saves nothing, so after an error or a crash the batch
/// that was in hand comes again.
#[must_use]
pub struct EventStream {
    store: Store,
    poller: Poller,
    cursor: Option<Cursor>,
    saved: u64,
}

impl EventStream {
    fn new(store: &Store, filters: Filters, at: ResumePoint, cursor: Option<Cursor>) -> Self {
        let mut poller = Poller::new(store, filters);
        poller.begin_at(at);
        Self {
            store: store.clone(),
            poller,
            cursor,
            saved: at.position,
        }
    }

    /// Waits for the next batch.
    pub fn recv(&mut self) -> Result<Vec<Event>> {
        self.recv_timeout(Duration::MAX)?.ok_or(Error::Closed)
    }

    /// The next batch, if there is one.
    pub fn try_recv(&mut self) -> Result<Option<Vec<Event>>> {
        self.save()?;
        loop {
            if let Some(CursorRow { resume_point, .. }) = self
                .cursor
                .as_mut()
                .map(Cursor::hold)
                .transpose()?
                .flatten()
            {
                self.poller.begin_at(resume_point);
                self.saved = resume_point.position;
            }
            if let Some(batch) = self.take_batch(false) {
                return Ok(Some(batch));
            }
            let mut is_current = true;
            let check = |tx: &mut Tx<'_>| {
                is_current = self
                    .cursor
                    .as_ref()
                    .map_or(Ok(true), |it| it.is_current(tx))?;
                Ok(())
            };
            let caught_up = self.poller.read_page(check, |_| true);
            if !is_current || (self.cursor.is_some() && has_gone_back(&caught_up)) {
                self.cursor.iter_mut().for_each(Cursor::disown);
            } else if caught_up? {
                return Ok(self.take_batch(true));
            }
        }
    }

    /// Waits for the next batch, or gives `None` after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Vec<Event>>> {
        let deadline = time::deadline(timeout);
        loop {
            let failure = match self.try_recv() {
                Ok(Some(batch)) => return Ok(Some(batch)),
                // Events that did not match are done with too, and need not be kept for us.
                Ok(None) => self.save().err(),
                Err(error) => Some(error),
            };
            if !self.poller.wait_on(failure, deadline, &Stop::never())? {
                return Ok(None);
            }
        }
    }

    /// Stores that every batch received so far is handled. It does nothing for a stream that is
    /// not durable, nor if the cursor was reset meanwhile.
    pub fn save(&mut self) -> Result<()> {
        let position = self.poller.last_sequence();
        if let Some(cursor) = self.cursor.as_mut().filter(|_| position != self.saved) {
            if !self
                .store
                .change(|tx| cursor.save(tx, position, self.poller.landmark))?
            {
                cursor.disown();
            }
            self.saved = position;
        }
        Ok(())
    }

    fn take_batch(&mut self, has_caught_up: bool) -> Option<Vec<Event>> {
        let end = *self.poller.buffer.front()?.batch().end();
        let length = self.poller.buffer.partition_point(|it| it.seq() <= end);
        let is_whole = has_caught_up || end <= self.poller.read_through();
        is_whole.then(|| self.poller.buffer.drain(..length).collect())
    }
}

impl fmt::Debug for EventStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStream")
            .field("name", &self.cursor.as_ref().map(|it| &it.name))
            .field("position", &self.poller.last_sequence())
            .finish()
    }
}
