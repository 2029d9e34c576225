//! A live query's options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::job::{Closure, Members, Single, TypedJob};
use super::member::Tracking;
use super::outlet::{EqualValues, Outlet, Sink};
use super::pool::LivePool;
use super::query::{Options, Query};
use super::{Live, LiveHandle};
use crate::change::Table;
use crate::connections::Transaction;
use crate::dispatch::{Sender, channel};
use crate::error::{Error, Result};

/// A year: far above any use, and far below what an `Instant` can hold.
const MAX_THROTTLE: Duration = Duration::from_secs(365 * 24 * 3600);

/// A live query that has not started, from [`Database::live_builder`](crate::Database::live_builder).
///
/// ```
/// # use rowwatch::{Database, Error, Live, Table};
/// # let db = Database::open_in_memory()?;
/// # db.write(|tx| tx.execute_batch("CREATE TABLE users (name); INSERT INTO users (rowid, name) VALUES (7, 'a')"))?;
/// let name: Live<String> = db
///     .live_builder(|tx| tx.value("SELECT name FROM users WHERE rowid = 7", []))
///     .tables([Table::new("users").rows([7])])
///     .skip_equal()
///     .subscribe()?;
/// println!("{}", name.recv()?);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "the query starts with `subscribe` or `observe`"]
pub struct LiveBuilder<'db, T, E = Error> {
    pool: &'db LivePool,
    members: Box<dyn Members<T, E>>,
    tables: Option<Vec<Table>>,
    lookup: Option<Closure<Vec<Table>, E>>,
    equal: Option<EqualValues<T>>,
    throttle: Duration,
    interval: Option<Duration>,
}

impl<'db, T, E> LiveBuilder<'db, T, E>
where
    T: Send + 'static,
    E: From<Error> + Send + 'static,
{
    pub(crate) fn new(pool: &'db LivePool, query: Closure<T, E>) -> Self {
        Self::of(pool, Box::new(Single(query, None)))
    }

    pub(super) fn of(pool: &'db LivePool, members: Box<dyn Members<T, E>>) -> Self {
        Self {
            pool,
            members,
            tables: None,
            lookup: None,
            equal: None,
            throttle: Duration::ZERO,
            interval: None,
        }
    }

    /// Runs after commits to these tables or rows, instead of those that the query is seen to
    /// read. A view stands for the tables that it reads. A second call adds more.
    pub fn tables(mut self, tables: impl IntoIterator<Item = impl Into<Table>>) -> Self {
        let named = self.tables.get_or_insert_default();
        named.extend(tables.into_iter().map(Into::into));
        self
    }

    /// Like [`tables`](Self::tables), with a list that `lookup` makes before each run, in the same
    /// snapshot. What `lookup` itself reads counts only if it is in the list.
    pub fn tables_from(
        mut self,
        lookup: impl FnMut(&Transaction<'_>) -> Result<Vec<Table>, E> + Send + 'static,
    ) -> Self {
        self.lookup = Some(Box::new(lookup));
        self
    }

    /// Delivers a value only if it differs from the one before. Errors are always delivered.
    pub fn skip_equal(mut self) -> Self
    where
        T: Clone + PartialEq,
    {
        self.equal = Some(EqualValues {
            clone: T::clone,
            equal: T::eq,
            sent: [None, None],
        });
        self
    }

    /// Starts runs at least this far apart, up to a year. Commits in between lead to one run when
    /// the time is up, so the last value still comes.
    pub fn throttle(mut self, interval: Duration) -> Self {
        self.throttle = interval.min(MAX_THROTTLE);
        self
    }

    /// Also runs the query at this interval, from a millisecond to a year, for conditions on the
    /// time of day. With [`skip_equal`](Self::skip_equal), only a new value is delivered.
    pub fn every(mut self, interval: Duration) -> Self {
        self.interval = Some(interval.clamp(Duration::from_millis(1), MAX_THROTTLE));
        self
    }

    /// Starts the query, with a receiver for its values.
    pub fn subscribe(self) -> Result<Live<T, E>> {
        self.start_with_receiver(|sender| Box::new(move |outcome| sender.send(outcome)))
    }

    /// Starts the query, and calls `callback` with each value, outside the snapshot. It may write
    /// to the database. It holds one of the pool's threads meanwhile, and a panic in it is logged
    /// and cancels the query.
    pub fn observe(
        self,
        callback: impl FnMut(Result<T, E>) + Send + 'static,
    ) -> Result<LiveHandle> {
        self.start(Box::new(callback), Outlet::default())
            .map(LiveHandle::new)
    }

    pub(super) fn start_with_receiver<I: Send + 'static>(
        self,
        sink: impl FnOnce(Arc<Sender<Result<I, E>>>) -> Box<dyn Sink<Result<T, E>>>,
    ) -> Result<Live<I, E>> {
        let (sender, receiver) = channel(crossbeam_channel::bounded(1));
        let sender = Arc::new(sender);
        let outlet = Outlet::to_channel(&sender);
        Ok(Live::new(receiver, self.start(sink(sender), outlet)?))
    }

    fn start(self, sink: Box<dyn Sink<Result<T, E>>>, outlet: Outlet) -> Result<Arc<Query>> {
        let tracking = match (self.tables, &self.lookup) {
            (None, None) => Tracking::Automatic,
            (Some(tables), None) => Tracking::Fixed(tables),
            (tables, Some(_)) => Tracking::LookedUp(tables.unwrap_or_default()),
        };
        let options = Options {
            members: self.members.count(),
            tracking,
            throttle: self.throttle,
            interval: self.interval,
        };
        let job = Box::new(TypedJob {
            members: self.members,
            lookup: self.lookup,
            equal: self.equal,
            sink,
            error: None,
        });
        Query::start(self.pool.shared()?, job, outlet, options)
    }
}

impl<T, E> fmt::Debug for LiveBuilder<'_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LiveBuilder")
            .field("tables", &self.tables)
            .field("throttle", &self.throttle)
            .finish_non_exhaustive()
    }
}
