//! Follows the journal from a position. Streams and consumers are built on it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::filter::Filters;
use super::mending::Mending;
use super::query::PAGE_EVENTS;
use super::{Event, Filter, Journal, Query};
use crate::error::{Error, Result};
use crate::store::tables::cursors::ResumePoint;
use crate::store::tables::events::Landmark;
use crate::store::tables::{JOURNAL, events, pruning};
use crate::store::{Stop, Store, Tx, Wake, time};

/// Where a reader begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Start {
    /// At the oldest event that has not been pruned.
    #[default]
    Beginning,
    /// With the next event to be committed.
    Head,
    /// After this number.
    After(u64),
}

impl Start {
    fn resume_point(self, tx: &mut Tx<'_>) -> Result<ResumePoint> {
        let events::Bounds { pruned, head } = events::bounds(tx)?;
        Ok(match self {
            Self::Beginning => match pruning::oldest(tx)?.filter(|&it| it <= pruned) {
                Some(spared) => ResumePoint {
                    position: spared - 1,
                    excused: Some(pruned),
                },
                None => ResumePoint::at(pruned),
            },
            Self::Head => ResumePoint::at(head),
            Self::After(seq) => ResumePoint::at(seq),
        })
    }

    /// Refuses a position from which events would be missed.
    pub(crate) fn reachable(self, tx: &mut Tx<'_>) -> Result<ResumePoint> {
        let events::Bounds { pruned, head } = events::bounds(tx)?;
        match self {
            Self::After(position) if position < pruned => Err(Error::Pruned { position, pruned }),
            Self::After(position) if position > head => Err(Error::invalid(
                "position",
                format!("{position} is past the head, {head}"),
            )),
            _ => self.resume_point(tx),
        }
    }
}

impl Journal {
    /// A reader that keeps its position in memory.
    ///
    /// ```
    /// # use rowwatch::journal::{Journal, NewEvent, Start};
    /// # let journal = Journal::open(&rowwatch::Database::open_in_memory()?)?;
    /// let mut poller = journal.poller(Start::Head)?.limit(10);
    /// journal.append(NewEvent::new("ping", &())?)?;
    /// assert_eq!(poller.wait()?.len(), 1);
    /// assert_eq!(poller.last_sequence(), 1);
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn poller(&self, start: Start) -> Result<Poller> {
        let mut poller = Poller::new(&self.store, Filters::default());
        self.store.read_journal(|tx| {
            poller.begin_at(start.resume_point(tx)?);
            Landmark::at(tx, poller.last_sequence()).map(|it| poller.landmark = it)
        })?;
        Ok(poller)
    }
}

/// Gives each event once, in order. If events that it has yet to read are pruned, its calls give
/// [`Error::Pruned`], and if the database loses events that it has read, [`Error::Diverged`].
#[derive(Debug)]
#[must_use]
pub struct Poller {
    store: Store,
    /// What has not been read into `buffer`.
    unread: Query,
    pub(crate) buffer: VecDeque<Event>,
    limit: usize,
    /// Set up by the first wait, so that a poller that never waits costs nothing between polls.
    wake: Option<Wake>,
    mending: Mending,
    /// The last event that it has passed.
    pub(crate) landmark: Option<Landmark>,
}

impl Poller {
    pub(super) fn new(store: &Store, filters: Filters) -> Self {
        let mut unread = Query::all().after(0);
        unread.filters = filters;
        Self {
            store: store.clone(),
            unread,
            buffer: VecDeque::new(),
            limit: PAGE_EVENTS,
            wake: None,
            mending: Mending::default(),
            landmark: None,
        }
    }

    /// Adds a filter. An event must match one of them.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.seek(self.last_sequence());
        self.unread = self.unread.filter(filter);
        self
    }

    /// The most events that one call gives: 1,000 by default, and at least 1.
    pub fn limit(mut self, events: usize) -> Self {
        self.limit = events.max(1);
        self
    }

    /// The next events, or none if it has caught up.
    pub fn poll(&mut self) -> Result<Vec<Event>> {
        self.fill(self.limit)?;
        Ok(self
            .buffer
            .drain(..self.limit.min(self.buffer.len()))
            .collect())
    }

    /// Blocks until there are events. A commit wakes it, not a timer.
    pub fn wait(&mut self) -> Result<Vec<Event>> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), and gives no events after `timeout`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Vec<Event>> {
        self.wait_until(time::deadline(timeout), &Stop::never())
    }

    pub(crate) fn wait_until(&mut self, deadline: Instant, stop: &Stop) -> Result<Vec<Event>> {
        loop {
            let failure = match self.poll() {
                Ok(events) if !events.is_empty() => return Ok(events),
                other => other.err(),
            };
            if !self.wait_on(failure, deadline, stop)? {
                return Ok(Vec::new());
            }
        }
    }

    /// Every event up to this number has been given, or did not match.
    pub fn last_sequence(&self) -> u64 {
        self.buffer
            .front()
            .map_or(self.read_through(), |it| it.seq() - 1)
    }

    pub(super) fn read_through(&self) -> u64 {
        self.unread.after.unwrap_or(0)
    }

    pub(super) fn begin_at(&mut self, resume_point: ResumePoint) {
        self.seek(resume_point.position);
        self.landmark = None;
        self.unread.excused = resume_point.excused.unwrap_or(0);
    }

    pub(super) fn seek(&mut self, position: u64) {
        self.buffer.clear();
        self.unread.after = Some(position);
    }

    /// Reads until the buffer holds `count` events or a page's worth of bytes, or has caught up.
    fn fill(&mut self, count: usize) -> Result<()> {
        while !self.holds(count) && !self.read_page(|_| Ok(()), |_| true)? {}
        Ok(())
    }

    pub(crate) fn holds(&self, count: usize) -> bool {
        let bytes = || self.buffer.iter().map(|it| it.0.bytes()).sum::<usize>();
        self.buffer.len() >= count || bytes() > events::PAGE_BYTES
    }

    /// Adds what `accepts` of a page to the buffer, and tells whether it has caught up. `first`
    /// runs in the same snapshot.
    pub(super) fn read_page(
        &mut self,
        first: impl FnOnce(&mut Tx<'_>) -> Result<()>,
        accepts: impl Fn(&Event) -> bool,
    ) -> Result<bool> {
        self.wake.as_ref().inspect(|wake| wake.lower());
        let position = self.unread.after;
        let page = self.store.read_journal(|tx| {
            first(tx)?;
            if let Some(landmark) = self.landmark
                && landmark.is_lost(tx)?
            {
                return Err(Error::Diverged { seq: landmark.seq });
            }
            let page = self.unread.take_page(tx, PAGE_EVENTS)?;
            if self.unread.after != position {
                self.landmark = Landmark::at(tx, self.unread.after.unwrap_or(0))?;
            }
            Ok(page)
        });
        let page = page.inspect_err(|_| self.unread.after = position)?;
        self.buffer.extend(page.events.into_iter().filter(accepts));
        Ok(page.is_last)
    }

    /// Sleeps after a read that has caught up. Gives `true` if it is worth reading again.
    pub(super) fn sleep(&mut self, deadline: Option<Instant>, stop: &Stop) -> Result<bool> {
        let Some(wake) = &self.wake else {
            self.wake = Some(
                self.store
                    .wake_on(&[JOURNAL, &["sqlite_schema"]].concat())?,
            );
            return Ok(true);
        };
        // A reader may be the only one here to see an outside program change a tracked table.
        loop {
            let attended = self.mending.attend(&self.store);
            let complain =
                |error: &Error| log::warn!("cannot update the triggers of tracked tables: {error}");
            let next = attended.inspect_err(complain).ok().flatten();
            match next.filter(|&at| deadline.is_none_or(|it| at < it) && !stop.is_due()) {
                None => return wake.wait(deadline, stop),
                at if wake.wait(at, stop)? => return Ok(true),
                _ => {}
            }
        }
    }

    /// Like [`sleep`](Self::sleep), after a read that may have failed. It sits out an outage.
    pub(super) fn wait_on(
        &mut self,
        failure: Option<Error>,
        deadline: Instant,
        stop: &Stop,
    ) -> Result<bool> {
        const RETRY: Duration = Duration::from_millis(200);
        match failure {
            None => Ok(Instant::now() < deadline && self.sleep(Some(deadline), stop)?),
            Some(error) if error.is_transient() && Instant::now() + RETRY < deadline => {
                log::warn!("a reader of the journal will try again: {error}");
                stop.sleep(RETRY);
                Ok(!stop.is_due())
            }
            Some(error) => Err(error),
        }
    }
}
