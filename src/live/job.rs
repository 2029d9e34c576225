//! The typed half of a live query: the program's closures, and where the values go.

use std::any::Any;

use super::outlet::{EqualValues, Outlet, Sink};
use crate::change::Table;
use crate::connections::Transaction;
use crate::error::{Error, Result, catch};

pub(super) type Closure<T, E> = Box<dyn FnMut(&Transaction<'_>) -> Result<T, E> + Send>;

/// What a worker sees of a live query, whatever its types.
pub(super) trait Job: Send {
    /// Keeps the outcome for [`deliver`](Self::deliver).
    fn run(&mut self, member: usize, tx: &Transaction<'_>) -> Ran;

    fn fail(&mut self, error: Error);

    /// Forgets the errors of a run that is not to be delivered.
    fn discard(&mut self);

    fn deliver(&mut self, outlet: &Outlet, generation: u64);
}

pub(super) struct Ran {
    pub has_value: bool,
    /// Finding no row does not count: only a commit to what was read can change that.
    pub failed: bool,
    pub lookup_failed: bool,
    /// What the program's own lookup has named.
    pub tables: Vec<Table>,
}

/// The closures of a query, with their latest values. Only a group has more than one.
pub(super) trait Members<T, E>: Send {
    fn count(&self) -> usize;

    fn run(&mut self, member: usize, tx: &Transaction<'_>) -> Result<(), E>;

    /// `None` unless each member has a value.
    fn value(&mut self) -> Option<T>;
}

pub(super) struct Single<T, E>(pub Closure<T, E>, pub Option<T>);

impl<T: Send, E> Members<T, E> for Single<T, E> {
    fn count(&self) -> usize {
        1
    }

    fn run(&mut self, _: usize, tx: &Transaction<'_>) -> Result<(), E> {
        (self.0)(tx).map(|value| self.1 = Some(value))
    }

    fn value(&mut self) -> Option<T> {
        self.1.take()
    }
}

pub(super) struct TypedJob<T, E> {
    pub members: Box<dyn Members<T, E>>,
    pub lookup: Option<Closure<Vec<Table>, E>>,
    pub equal: Option<EqualValues<T>>,
    pub sink: Box<dyn Sink<Result<T, E>>>,
    /// The first of this run.
    pub error: Option<E>,
}

impl<T: Send, E: From<Error> + Send + 'static> Job for TypedJob<T, E> {
    fn run(&mut self, member: usize, tx: &Transaction<'_>) -> Ran {
        let mut tables = Vec::new();
        let outcome = catch(|| {
            if let Some(lookup) = &mut self.lookup {
                tables = lookup(tx)?;
            }
            self.members.run(member, tx)
        });
        let error = outcome.unwrap_or_else(|error| Err(error.into())).err();
        let ran = Ran {
            has_value: error.is_none(),
            failed: error.as_ref().is_some_and(|it| !is_no_row(it)),
            lookup_failed: tables.is_empty() && error.is_some(),
            tables,
        };
        self.error = self.error.take().or(error);
        ran
    }

    fn fail(&mut self, error: Error) {
        self.error = Some(error.into());
    }

    fn discard(&mut self) {
        self.error = None;
    }

    fn deliver(&mut self, outlet: &Outlet, generation: u64) {
        let outcome = self
            .error
            .take()
            .map(Err)
            .or_else(|| self.members.value().map(Ok));
        if let Some(outcome) = outcome {
            outlet.deliver(generation, outcome, self.equal.as_mut(), &mut *self.sink);
        }
    }
}

fn is_no_row(error: &dyn Any) -> bool {
    let cause = match error.downcast_ref() {
        Some(Error::Sqlite(cause)) => Some(&**cause),
        _ => error.downcast_ref(),
    };
    matches!(cause, Some(rusqlite::Error::QueryReturnedNoRows))
}
