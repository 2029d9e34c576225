//! The typed half of a live query: the program's closures, and where the values go.

use std::any::Any;

use crate::change::Table;
use crate::connections::Transaction;
use crate::dispatch::Sender;
use crate::error::{Error, Result, catch};

pub(super) type Closure<T, E> = Box<dyn FnMut(&Transaction<'_>) -> Result<T, E> + Send>;

/// What a worker sees of a live query, whatever its types.
pub(super) trait Job: Send {
    /// Keeps the outcome for [`deliver`](Self::deliver).
    fn run(&mut self, tx: &Transaction<'_>) -> Ran;

    fn fail(&mut self, error: Error);

    fn deliver(&mut self);
}

pub(super) struct Ran {
    /// Finding no row does not count: only a commit to what was read can change that.
    pub failed: bool,
    pub lookup_failed: bool,
    /// What the program's own lookup has named.
    pub tables: Vec<Table>,
}

pub(super) enum Sink<T, E> {
    /// A channel with room for one. An unread value is taken back to make room for the next.
    Latest(Sender<Result<T, E>>),
    Callback(Box<dyn FnMut(Result<T, E>) + Send>),
}

/// Remembers values, so that an equal one can be skipped.
pub(super) struct Repeats<T> {
    pub clone: fn(&T) -> T,
    pub equal: fn(&T, &T) -> bool,
    /// The last value that was sent and the one before it. `None` for an error.
    pub sent: [Option<T>; 2],
}

pub(super) struct TypedJob<T, E> {
    pub query: Closure<T, E>,
    pub lookup: Option<Closure<Vec<Table>, E>>,
    pub repeats: Option<Repeats<T>>,
    pub sink: Sink<T, E>,
    pub outcome: Option<Result<T, E>>,
}

impl<T: Send, E: From<Error> + Send + 'static> Job for TypedJob<T, E> {
    fn run(&mut self, tx: &Transaction<'_>) -> Ran {
        let mut tables = Vec::new();
        let outcome = catch(|| {
            if let Some(lookup) = &mut self.lookup {
                tables = lookup(tx)?;
            }
            (self.query)(tx)
        });
        let outcome = outcome.unwrap_or_else(|error| Err(error.into()));
        let failed = self
            .outcome
            .insert(outcome)
            .as_ref()
            .is_err_and(|it| !is_no_row(it));
        let lookup_failed = tables.is_empty() && matches!(self.outcome, Some(Err(_)));
        Ran {
            failed,
            lookup_failed,
            tables,
        }
    }

    fn fail(&mut self, error: Error) {
        self.outcome = Some(Err(error.into()));
    }

    fn deliver(&mut self) {
        let Some(outcome) = self.outcome.take() else {
            return;
        };
        let value = outcome.as_ref().ok();
        if self.repeats.as_ref().is_some_and(|it| it.is_repeat(value)) {
            return;
        }
        let took_back = matches!(&self.sink, Sink::Latest(sender) if sender.take_back().is_some());
        if let Some(repeats) = &mut self.repeats {
            if took_back {
                repeats.sent = [repeats.sent[1].take(), None];
            }
            if repeats.is_repeat(value) {
                return;
            }
            repeats.sent = [value.map(repeats.clone), repeats.sent[0].take()];
        }
        match &mut self.sink {
            Sink::Latest(sender) => sender.send(outcome),
            Sink::Callback(callback) => callback(outcome),
        }
    }
}

impl<T> Repeats<T> {
    fn is_repeat(&self, value: Option<&T>) -> bool {
        let last = self.sent[0].as_ref();
        last.zip(value).is_some_and(|(a, b)| (self.equal)(a, b))
    }
}

fn is_no_row(error: &dyn Any) -> bool {
    let cause = match error.downcast_ref() {
        Some(Error::Sqlite(cause)) => Some(&**cause),
        _ => error.downcast_ref(),
    };
    matches!(cause, Some(rusqlite::Error::QueryReturnedNoRows))
}
