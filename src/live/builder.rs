//! A live query's options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::job::{Closure, Repeats, Sink, TypedJob};
use super::pool::LivePool;
use super::query::{Query, Tracking};
use super::{Live, LiveHandle};
use crate::change::Table;
use crate::connections::Transaction;
use crate::dispatch::channel;
use crate::error::{Error, Result};

/// A year: far above any use, and far below what an `Instant` can hold.
const MAX_THROTTLE: Duration = Duration::from_secs(365 * 24 * 3600);

/// A live query that has not started, from [`Database::live_builder`](crate::Database::live_builder).
///
/// ```
/// # use rowwatch::{Database, Error, Table};
/// # let db = Database::open_in_memory()?;
/// # db.write(|tx| tx.execute_batch("CREATE TABLE users (name); INSERT INTO users (rowid, name) VALUES (7, 'a')"))?;
/// let sql = "SELECT name FROM users WHERE rowid = 7";
/// let name = db
///     .live_builder(move |tx| Ok::<String, Error>(tx.query_row(sql, [], |row| row.get(0))?))
///     .tables([Table::new("users").rows([7])])
///     .skip_equal()
///     .subscribe()?;
/// println!("{}", name.recv()?);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "the query starts with `subscribe` or `observe`"]
pub struct LiveBuilder<'db, T, E = Error> {
    pool: &'db LivePool,
    query: Closure<T, E>,
    tables: Option<Vec<Table>>,
    lookup: Option<Closure<Vec<Table>, E>>,
    repeats: Option<Repeats<T>>,
    throttle: Duration,
    interval: Option<Duration>,
}

impl<'db, T, E> LiveBuilder<'db, T, E>
where
    T: Send + 'static,
    E: From<Error> + Send + 'static,
{
    pub(crate) fn new(pool: &'db LivePool, query: Closure<T, E>) -> Self {
        Self {
            pool,
            query,
            tables: None,
            lookup: None,
            repeats: None,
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
        self.repeats = Some(Repeats {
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
        let (sender, receiver) = channel(crossbeam_channel::bounded(1));
        Ok(Live::new(receiver, self.start(Sink::Latest(sender))?))
    }

    /// Starts the query, and calls `callback` with each value, outside the snapshot. It may write
    /// to the database. It holds one of the pool's threads meanwhile, and a panic in it is logged
    /// and cancels the query.
    pub fn observe(
        self,
        callback: impl FnMut(Result<T, E>) + Send + 'static,
    ) -> Result<LiveHandle> {
        self.start(Sink::Callback(Box::new(callback)))
            .map(LiveHandle::new)
    }

    pub(super) fn start(self, sink: Sink<T, E>) -> Result<Arc<Query>> {
        let tracking = match (self.tables, &self.lookup) {
            (None, None) => Tracking::Automatic,
            (Some(tables), None) => Tracking::Fixed(tables),
            (tables, Some(_)) => Tracking::LookedUp(tables.unwrap_or_default()),
        };
        let job = Box::new(TypedJob {
            query: self.query,
            lookup: self.lookup,
            repeats: self.repeats,
            sink,
            outcome: None,
        });
        Query::start(
            self.pool.shared()?,
            job,
            tracking,
            self.throttle,
            self.interval,
        )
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
