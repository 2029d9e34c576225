//! An ordered log of events in the database, for readers that must not miss anything.
//!
//! Start at [`Journal`], or at [the guide](crate::guide::journal).

mod consumer;
mod cursor;
mod event;
mod filter;
mod mending;
mod pages;
mod pattern;
mod poller;
mod query;
mod retention;
mod stream;
mod tracking;

use std::ops::RangeInclusive;

pub use consumer::{Consumer, ConsumerBuilder, DeadLetter, HandlerError, OnFailure};
#[cfg(feature = "delivery")]
pub(crate) use consumer::{Found, Policy, Runner, STANDBY_PAUSE, Step};
#[cfg(feature = "delivery")]
pub(crate) use cursor::Cursor;
pub use event::{Event, NewEvent};
pub use filter::Filter;
pub use pages::Events;
pub use poller::{Poller, Start};
pub use query::Query;
pub use retention::Prune;
pub use stream::EventStream;

use crate::error::{Error, Result};
pub use crate::store::tables::dead_letters::DeadLetterStatus;
use crate::store::tables::events::{self, Content};
use crate::store::{Backend, OpenTransaction, Store, Tx};

const MAX_BATCH: usize = 1_000_000;
/// Each conflict means that another writer has succeeded, so only starvation reaches this.
const MAX_DECISIONS: u32 = 1000;

/// The journal of one database. Clones share its connections.
///
/// Numbers start at 1, follow commit order and are never reused.
///
/// ```
/// use rowwatch::journal::{Journal, NewEvent, Query};
///
/// let db = rowwatch::Database::open_in_memory()?;
/// let journal = Journal::open(&db)?;
/// let seq = journal.append(NewEvent::new("order.placed", &[3, 5])?.key("order-1"))?;
/// for event in journal.query(Query::all()) {
///     let event = event?;
///     assert_eq!((event.seq(), event.payload::<Vec<u8>>()?), (seq, vec![3, 5]));
/// }
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Journal {
    pub(crate) store: Store,
}

impl Journal {
    /// Opens the [`Store`], and updates the triggers of tracked tables whose columns have changed.
    pub fn open(backend: &(impl Backend + ?Sized)) -> Result<Self> {
        let store = Store::open(backend)?;
        store.follow_schema()?;
        Ok(Self { store })
    }

    /// Commits one event, and gives its number.
    pub fn append(&self, event: NewEvent) -> Result<u64> {
        Ok(*self.append_batch(&[event])?.end())
    }

    /// Commits up to a million events under consecutive numbers. No events give an empty range.
    pub fn append_batch(&self, events: &[NewEvent]) -> Result<RangeInclusive<u64>> {
        let batch = Batch::new(events)?;
        self.store.change(|tx| batch.append(tx))
    }

    /// Appends one event inside the program's own transaction, so that both commit or neither does.
    ///
    /// ```
    /// # use rowwatch::journal::{Journal, NewEvent};
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute("CREATE TABLE orders (total)", []))?;
    /// # let journal = Journal::open(&db)?;
    /// db.write(|tx| {
    ///     tx.execute("INSERT INTO orders VALUES (40)", [])?;
    ///     journal.append_in(tx, NewEvent::new("order.placed", &40)?)
    /// })?;
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn append_in(&self, tx: impl OpenTransaction, event: NewEvent) -> Result<u64> {
        Ok(*self.append_batch_in(tx, &[event])?.end())
    }

    /// [`append_batch`](Self::append_batch) inside the program's own transaction.
    pub fn append_batch_in(
        &self,
        tx: impl OpenTransaction,
        events: &[NewEvent],
    ) -> Result<RangeInclusive<u64>> {
        let batch = Batch::new(events)?;
        self.store.change_in(tx, |tx| batch.append(tx))
    }

    /// Appends a batch only if [`last_matching`](Self::last_matching) still gives `expected`.
    ///
    /// # Errors
    /// [`Error::Conflict`] with both numbers, and then nothing is written.
    pub fn append_if(
        &self,
        events: &[NewEvent],
        query: &Query,
        expected: Option<u64>,
    ) -> Result<RangeInclusive<u64>> {
        let batch = Batch::new(events)?;
        self.store.change(|tx| batch.append_if(tx, query, expected))
    }

    /// [`append_if`](Self::append_if) inside the program's own transaction.
    pub fn append_if_in(
        &self,
        tx: impl OpenTransaction,
        events: &[NewEvent],
        query: &Query,
        expected: Option<u64>,
    ) -> Result<RangeInclusive<u64>> {
        let batch = Batch::new(events)?;
        self.store
            .change_in(tx, |tx| batch.append_if(tx, query, expected))
    }

    /// Folds the events of `query` into `state`, oldest first, and appends what `decide` makes of
    /// it. If a matching event has come meanwhile, it folds that in and decides again.
    ///
    /// Events that were pruned are silently absent from `Query::all()`. A decision that needs the
    /// whole history asks for [`after(0)`](Query::after), and then gets [`Error::Pruned`] instead.
    /// To keep that history, have pruning [spare](Self::prune_sparing) its types.
    ///
    /// ```
    /// # use rowwatch::journal::{Filter, Journal, NewEvent, Prune, Query};
    /// # let journal = Journal::open(&rowwatch::Database::open_in_memory()?)?;
    /// let seats = Query::all().after(0).filter(Filter::new().types(["seat.booked"]).keys(["flight-7"]));
    /// let booked = journal.decide(
    ///     &seats,
    ///     0,
    ///     |taken, _event| Ok(*taken += 1),
    ///     |&taken| match taken < 100 {
    ///         true => NewEvent::new("seat.booked", &taken).map(|it| vec![it.key("flight-7")]),
    ///         false => Ok(vec![]),
    ///     },
    /// )?;
    /// assert!(!booked.is_empty());
    ///
    /// journal.prune_sparing(Prune::keep_last(0), &["seat.booked"])?;
    /// assert_eq!(journal.last_matching(&seats)?, Some(*booked.end()));
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    ///
    /// # Errors
    /// The closures', and [`Error::Conflict`] after 1,000 conflicts in a row.
    pub fn decide<S, E: From<Error>>(
        &self,
        query: &Query,
        mut state: S,
        mut fold: impl FnMut(&mut S, &Event) -> Result<(), E>,
        mut decide: impl FnMut(&S) -> Result<Vec<NewEvent>, E>,
    ) -> Result<RangeInclusive<u64>, E> {
        let (mut unread, mut last, mut decisions) = (query.whole(), None, 0);
        unread.excused = query.after.map_or(u64::MAX, |_| 0);
        loop {
            for event in self.query(unread.clone()) {
                let event = event?;
                fold(&mut state, &event)?;
                last = Some(event.seq());
            }
            unread = last.map_or(unread.clone(), |last| unread.after(last));
            decisions += 1;
            match self.append_if(&decide(&state)?, query, last) {
                // A lower number means pruning, which reading on does not mend.
                Err(Error::Conflict { actual, .. })
                    if actual > last && decisions < MAX_DECISIONS => {}
                outcome => return Ok(outcome?),
            }
        }
    }

    /// The events that match, a page at a time, up to the head as it is at the first page.
    pub fn query(&self, query: Query) -> Events {
        Events::new(self.store.clone(), query)
    }

    /// The highest number that matches, whatever the query's limit and direction.
    pub fn last_matching(&self, query: &Query) -> Result<Option<u64>> {
        self.store.read_journal(|tx| query.last_match(tx))
    }

    /// The highest number that was committed, or 0.
    pub fn head(&self) -> Result<u64> {
        self.store.read_journal(|tx| Ok(events::bounds(tx)?.head))
    }
}

/// Events that have passed their checks.
struct Batch<'a>(Vec<&'a Content>);

impl<'a> Batch<'a> {
    fn new(events: &'a [NewEvent]) -> Result<Self> {
        if events.len() > MAX_BATCH {
            return Err(Error::invalid(
                "batch",
                "over the limit of 1,000,000 events",
            ));
        }
        events
            .iter()
            .map(NewEvent::checked)
            .collect::<Result<_>>()
            .map(Self)
    }

    fn append(&self, tx: &mut Tx<'_>) -> Result<RangeInclusive<u64>> {
        let first = match self.0.is_empty() {
            true => events::bounds(tx)?.head + 1,
            false => events::append(tx, &self.0)?,
        };
        Ok(first..=first + self.0.len() as u64 - 1)
    }

    fn append_if(
        &self,
        tx: &mut Tx<'_>,
        query: &Query,
        expected: Option<u64>,
    ) -> Result<RangeInclusive<u64>> {
        match events::lock_and_find(tx, |tx| query.last_match(tx))? {
            actual if actual == expected => self.append(tx),
            actual => Err(Error::Conflict { expected, actual }),
        }
    }
}
