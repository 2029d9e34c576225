//! A part of the journal, and how a page of it is read.

use std::time::SystemTime;

use super::filter::Filters;
use super::{Event, Filter};
use crate::error::{Error, Result};
use crate::store::tables::events::{self, Selection};
use crate::store::tables::times;
use crate::store::{Tx, time};

pub(super) const PAGE_EVENTS: usize = 1000;
/// Pages grow to this as a read goes on, which spares round trips.
const MAX_PAGE_EVENTS: usize = 4000;

/// A part of the journal.
///
/// ```
/// use rowwatch::journal::{Filter, Query};
///
/// let latest_ten = Query::all().filter(Filter::new().keys(["order-1"])).newest_first().limit(10);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Query {
    pub(super) filters: Filters,
    pub(super) after: Option<u64>,
    before: Option<u64>,
    /// What was pruned up to this number is no loss: the reader began at the oldest event.
    pub(super) excused: u64,
    since: Option<i64>,
    until: Option<i64>,
    pub(super) limit: Option<usize>,
    is_reversed: bool,
    /// The numbers outside which no event has a time in range, once a page has looked them up.
    timely: Option<(u64, u64)>,
}

pub(super) struct Page {
    pub events: Vec<Event>,
    /// Nothing was left between it and the end of the range.
    pub is_last: bool,
}

impl Query {
    /// Every event that has not been pruned, oldest first.
    pub fn all() -> Self {
        Self::default()
    }

    /// Adds a filter. An event must match one of them.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filters.0.insert(filter);
        self
    }

    /// Only numbers above this one. If any of those were pruned, reading gives [`Error::Pruned`].
    /// So `after(0)` demands the whole history, which is still there for types that pruning has
    /// [spared](super::Journal::prune_sparing).
    ///
    /// It also narrows the condition of [`append_if`](super::Journal::append_if): an event at or
    /// below this number is no conflict.
    pub fn after(mut self, seq: u64) -> Self {
        self.after = Some(seq);
        self
    }

    /// Only numbers below this one.
    pub fn before(mut self, seq: u64) -> Self {
        self.before = Some(seq);
        self
    }

    /// Only events of this time or later. Times are looked up in an index.
    pub fn since(mut self, time: SystemTime) -> Self {
        self.since = Some(time::stored(time));
        self
    }

    /// Only events before this time.
    pub fn until(mut self, time: SystemTime) -> Self {
        self.until = Some(time::stored(time));
        self
    }

    /// At most this many events.
    pub fn limit(mut self, events: usize) -> Self {
        self.limit = Some(events);
        self
    }

    /// From the highest number down.
    pub fn newest_first(mut self) -> Self {
        self.is_reversed = true;
        self
    }

    /// Oldest first, and without a limit.
    pub(super) fn whole(&self) -> Self {
        Self {
            limit: None,
            is_reversed: false,
            ..self.clone()
        }
    }

    pub(super) fn last_match(&self, tx: &mut Tx<'_>) -> Result<Option<u64>> {
        let (mut rest, mut size) = (self.whole().newest_first(), 1);
        loop {
            let page = rest.take_page(tx, size)?;
            if !page.events.is_empty() || page.is_last {
                return Ok(page.events.first().map(Event::seq));
            }
            size = grown(size);
        }
    }

    /// Or a fast writer would keep a long read from ending.
    pub(super) fn end_at_head(&mut self, tx: &mut Tx<'_>) -> Result<()> {
        let end = events::bounds(tx)?.head + 1;
        self.before = Some(self.before.map_or(end, |it| it.min(end)));
        Ok(())
    }

    /// Looks at up to `size` events, gives those that match, and narrows the query to the rest.
    pub(super) fn take_page(&mut self, tx: &mut Tx<'_>, size: usize) -> Result<Page> {
        let bounds = events::bounds(tx)?;
        if self.after.is_none() {
            self.excused = bounds.pruned;
        }
        let after = self.after.unwrap_or(0);
        let position = after.max(self.excused);
        let pruned = match position < bounds.pruned {
            true => self.filters.spared_after(tx)?.unwrap_or(bounds.pruned),
            false => bounds.pruned,
        };
        let through = bounds
            .head
            .min(self.before.map_or(u64::MAX, |it| it.saturating_sub(1)));
        let check_pruning = || match position < pruned.min(through) {
            true => Err(Error::Pruned { position, pruned }),
            false => Ok(()),
        };
        if !self.is_reversed {
            check_pruning()?;
        }
        let times = (self.since.or(self.until)).map(|_| {
            (
                self.since.unwrap_or(i64::MIN),
                self.until.unwrap_or(i64::MAX),
            )
        });
        if let (Some((since, until)), None) = (times, self.timely) {
            let span = times::span(tx, since, until)?;
            self.timely = Some(span.map_or((0, 0), |it| (it.start() - 1, *it.end())));
        }
        let (untimely, last_timely) = self.timely.unwrap_or((0, u64::MAX));
        let probes = self.filters.probes();
        let selection = Selection {
            after: after.max(untimely),
            through: through.min(last_timely),
            times,
            probes: probes.as_deref(),
            is_reversed: self.is_reversed,
            limit: size,
        };
        let (rows, mut is_last) = events::select(tx, &selection)?;
        let reached = rows.last().map(|it| it.seq);
        match (self.is_reversed, reached) {
            (false, _) => {
                self.after = Some(reached.filter(|_| !is_last).unwrap_or(through.max(after)))
            }
            (true, None) => check_pruning()?,
            (true, Some(seq)) => {
                // What is left is read first, and the next page reports the loss.
                is_last &= check_pruning().is_ok();
                (self.after, self.before) = (Some(after), Some(seq));
            }
        }
        let rows = rows
            .into_iter()
            .filter(|it| self.filters.matches(&it.content));
        let events = rows.map(Event).collect();
        Ok(Page { events, is_last })
    }
}

pub(super) fn grown(size: usize) -> usize {
    (4 * size).min(MAX_PAGE_EVENTS)
}
