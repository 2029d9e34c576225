//! Readers that block for one append's events at a time.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cursor::{Cursor, has_gone_back};
use super::filter::Filters;
use super::{Event, Filter, Journal, Poller, Start};
use crate::dispatch::channel;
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
pub struct EventStream(Arc<Mutex<BatchReader>>);

struct BatchReader {
    store: Store,
    poller: Poller,
    cursor: Option<Cursor>,
    saved: u64,
}

impl EventStream {
    fn new(store: &Store, filters: Filters, at: ResumePoint, cursor: Option<Cursor>) -> Self {
        let mut poller = Poller::new(store, filters);
        poller.begin_at(at);
        Self(Arc::new(Mutex::new(BatchReader {
            store: store.clone(),
            poller,
            cursor,
            saved: at.position,
        })))
    }

    /// Waits for the next batch.
    pub fn recv(&mut self) -> Result<Vec<Event>> {
        self.recv_timeout(Duration::MAX)?.ok_or(Error::Closed)
    }

    /// Like [`recv`](Self::recv), for an async program on any runtime. The database is read on a
    /// thread that ends with the future, and dropping the future loses nothing.
    pub async fn recv_async(&mut self) -> Result<Vec<Event>> {
        let ((done, outcome), (_running, stop)) =
            (channel(crossbeam_channel::bounded(1)), Stop::new());
        let reader = Arc::downgrade(&self.0);
        let wait = move || {
            // A thread whose future is gone must not save a batch that a later call has given out.
            let reader = reader.upgrade().ok_or(Error::Closed)?;
            let mut reader = Some(reader.lock())
                .filter(|_| !stop.is_due())
                .ok_or(Error::Closed)?;
            reader
                .wait_for_batch(Duration::MAX, &stop)?
                .ok_or(Error::Closed)
        };
        let thread = std::thread::Builder::new().name("rowwatch-await".into());
        thread.spawn(move || done.send(wait()))?;
        let length = outcome.recv_async().await??;
        Ok(self.take(length))
    }

    /// The next batch, if there is one.
    pub fn try_recv(&mut self) -> Result<Option<Vec<Event>>> {
        let length = self.0.lock().read_batch()?;
        Ok(length.map(|it| self.take(it)))
    }

    /// Waits for the next batch, or gives `None` after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Vec<Event>>> {
        let length = self.0.lock().wait_for_batch(timeout, &Stop::never())?;
        Ok(length.map(|it| self.take(it)))
    }

    /// Stores that every batch received so far is handled. It does nothing for a stream that is
    /// not durable, nor if the cursor was reset meanwhile.
    pub fn save(&mut self) -> Result<()> {
        self.0.lock().save()
    }

    fn take(&self, length: usize) -> Vec<Event> {
        self.0.lock().poller.buffer.drain(..length).collect()
    }
}

impl Drop for EventStream {
    /// The thread of a future that was dropped may still be leaving, and the cursor's name must be
    /// free when this returns.
    fn drop(&mut self) {
        self.0.lock().cursor = None;
    }
}

impl BatchReader {
    /// Gives the length of the batch at the front of the buffer, once that is whole.
    fn read_batch(&mut self) -> Result<Option<usize>> {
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
            if let Some(batch) = self.whole_batch(false) {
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
                return Ok(self.whole_batch(true));
            }
        }
    }

    fn wait_for_batch(&mut self, timeout: Duration, stop: &Stop) -> Result<Option<usize>> {
        let deadline = time::deadline(timeout);
        loop {
            let failure = match self.read_batch() {
                Ok(Some(batch)) => return Ok(Some(batch)),
                // Events that did not match are done with too, and need not be kept for us.
                Ok(None) => self.save().err(),
                Err(error) => Some(error),
            };
            if !self.poller.wait_on(failure, deadline, stop)? {
                return Ok(None);
            }
        }
    }

    fn save(&mut self) -> Result<()> {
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

    fn whole_batch(&self, has_caught_up: bool) -> Option<usize> {
        let end = *self.poller.buffer.front()?.batch().end();
        let length = self.poller.buffer.partition_point(|it| it.seq() <= end);
        let is_whole = has_caught_up || end <= self.poller.read_through();
        is_whole.then_some(length)
    }
}

impl fmt::Debug for EventStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reader = self.0.lock();
        f.debug_struct("EventStream")
            .field("name", &reader.cursor.as_ref().map(|it| &it.name))
            .field("position", &reader.poller.last_sequence())
            .finish()
    }
}
