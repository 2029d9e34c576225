//! Several closures whose values come from one snapshot and arrive together.

use std::fmt;

use super::builder::LiveBuilder;
use super::handle::Live;
use super::job::{Closure, Members};
use super::pool::LivePool;
use crate::connections::Transaction;
use crate::error::{Error, Result};

/// Up to 12 live queries whose values arrive together as a tuple, from
/// [`Database::live_group`](crate::Database::live_group).
///
/// The values always agree, as if all had been read in one snapshot, but only the members that a
/// commit or a [`Param`](crate::Param) concerns run again. The values of the others are cloned, so
/// put a large one in an `Arc`. If a member fails, the group delivers its error.
///
/// ```
/// use rowwatch::Live;
///
/// # let db = rowwatch::Database::open_in_memory()?;
/// # db.write(|tx| tx.execute_batch("CREATE TABLE mail (subject, seen); INSERT INTO mail VALUES ('hello', 0)"))?;
/// let screen: Live<(Vec<String>, i64)> = db
///     .live_group(|tx| tx.list("SELECT subject FROM mail", []))
///     .with(|tx| tx.value("SELECT count(*) FROM mail WHERE NOT seen", []))
///     .subscribe()?;
/// let (subjects, unread) = screen.recv()?;
/// assert_eq!((subjects.len(), unread), (1, 1));
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[must_use = "the group starts with `subscribe`"]
pub struct LiveGroup<'db, T, E = Error> {
    pool: &'db LivePool,
    members: Box<dyn Members<T, E>>,
}

impl<'db, E: From<Error> + Send + 'static> LiveGroup<'db, (), E> {
    pub(crate) fn new(pool: &'db LivePool) -> Self {
        let members = Box::new(());
        Self { pool, members }
    }
}

impl<'db, T: Send + 'static, E: From<Error> + Send + 'static> LiveGroup<'db, T, E> {
    /// Adds a member, whose value comes last in the tuple.
    pub fn with<V: Clone + Send + 'static>(
        self,
        query: impl FnMut(&Transaction<'_>) -> Result<V, E> + Send + 'static,
    ) -> LiveGroup<'db, T::With<V>, E>
    where
        T: Append,
    {
        let members = Box::new(Extended {
            earlier: self.members,
            query: Box::new(query),
            value: None,
        });
        LiveGroup {
            pool: self.pool,
            members,
        }
    }

    /// Starts the group, with a receiver for its values.
    pub fn subscribe(self) -> Result<Live<T, E>> {
        self.into_builder().subscribe()
    }

    /// Goes on to the options of any live query, such as a throttle or a callback. They hold for
    /// the group as a whole.
    pub fn into_builder(self) -> LiveBuilder<'db, T, E> {
        LiveBuilder::of(self.pool, self.members)
    }
}

impl<T, E> fmt::Debug for LiveGroup<'_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LiveGroup")
            .field("members", &self.members.count())
            .finish()
    }
}

struct Extended<T, V, E> {
    earlier: Box<dyn Members<T, E>>,
    query: Closure<V, E>,
    value: Option<V>,
}

impl<E> Members<(), E> for () {
    fn count(&self) -> usize {
        0
    }

    fn run(&mut self, _: usize, _: &Transaction<'_>) -> Result<(), E> {
        Ok(())
    }

    fn value(&mut self) -> Option<()> {
        Some(())
    }
}

impl<T: Append, V: Clone + Send, E> Members<T::With<V>, E> for Extended<T, V, E> {
    fn count(&self) -> usize {
        self.earlier.count() + 1
    }

    fn run(&mut self, member: usize, tx: &Transaction<'_>) -> Result<(), E> {
        match member < self.earlier.count() {
            true => self.earlier.run(member, tx),
            false => (self.query)(tx).map(|value| self.value = Some(value)),
        }
    }

    fn value(&mut self) -> Option<T::With<V>> {
        Some(self.earlier.value()?.append(self.value.clone()?))
    }
}

/// A tuple that has room for another value.
#[diagnostic::on_unimplemented(message = "a group has at most 12 members")]
pub trait Append {
    type With<V>;

    fn append<V>(self, value: V) -> Self::With<V>;
}

macro_rules! tuples {
    ($($item:ident)*) => {
        #[allow(non_snake_case)]
        impl<$($item),*> Append for ($($item,)*) {
            type With<V> = ($($item,)* V,);

            fn append<V>(self, value: V) -> Self::With<V> {
                let ($($item,)*) = self;
                ($($item,)* value,)
            }
        }

        tuples!(@shorter $($item)*);
    };
    (@shorter) => {};
    (@shorter $first:ident $($rest:ident)*) => { tuples!($($rest)*); };
}
tuples!(A B C D E F G H I J K);
