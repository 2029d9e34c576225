//! Values that live queries read and the program changes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::ToSql;

use crate::error::Result;
use crate::rows::{Parameter, Visit};

/// A parameter of live queries that can change, such as a filter, a search or a page.
///
/// Give it to a statement like any other value, or call [`get`](Self::get) in a query's closure.
/// Each query that has read it runs again when it is set. A run for the old value is interrupted,
/// and its result is withdrawn if it is still unread, so whatever you receive after `set` is for the
/// new value. A callback that is already under way finishes.
///
/// Clones share the value.
///
/// ```
/// use rowwatch::{Live, Param};
///
/// # let db = rowwatch::Database::open_in_memory()?;
/// # db.write(|tx| tx.execute_batch("CREATE TABLE mail (folder, subject); INSERT INTO mail VALUES (1, 'hello'), (2, 'sale')"))?;
/// let folder = Param::new(1);
/// let subjects: Live<Vec<String>> = db.live_list("SELECT subject FROM mail WHERE folder = ?", [folder.clone()])?;
/// assert_eq!(subjects.recv()?, ["hello"]);
/// folder.set(2);
/// assert_eq!(subjects.recv()?, ["sale"]);
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Default)]
pub struct Param<T>(Arc<Mutex<State<T>>>);

#[derive(Default)]
struct State<T> {
    value: T,
    /// The last run that has read it, for each query's address and member.
    readers: HashMap<(usize, usize), ParamReader>,
    prune_at: usize,
}

/// One run of one member of a query.
#[derive(Clone)]
pub(super) struct ParamReader {
    pub query: Weak<dyn Restart>,
    pub member: usize,
    pub run: u64,
}

pub(super) trait Restart: Send + Sync {
    /// Gives the generation that begins, or `None` if a later run has finished without reading the
    /// parameter.
    fn restart(&self, member: usize, run: u64) -> Option<u64>;

    fn withdraw_older_than(&self, generation: u64);
}

thread_local! {
    static READER: RefCell<Option<ParamReader>> = const { RefCell::new(None) };
}

impl ParamReader {
    /// `work` must not panic.
    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        READER.set(Some(self));
        let outcome = work();
        READER.take();
        outcome
    }
}

impl<T> Param<T> {
    /// A parameter with its first value.
    pub fn new(value: T) -> Self {
        let state = State {
            value,
            readers: HashMap::new(),
            prune_at: 0,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// The value. Called on the thread of a live query's closure, it makes that query depend on it.
    pub fn get(&self) -> T
    where
        T: Clone,
    {
        let state = &mut *self.0.lock();
        if let Ok(Some(reader)) = READER.try_with(|it| it.borrow().clone()) {
            if state.readers.len() >= state.prune_at {
                state.readers.retain(|_, it| it.query.strong_count() > 0);
                state.prune_at = 2 * state.readers.len() + 8;
            }
            state
                .readers
                .insert((reader.query.as_ptr().addr(), reader.member), reader);
        }
        state.value.clone()
    }

    /// Changes the value, unless it is equal. This call does not wait for any query to run.
    pub fn set(&self, value: T)
    where
        T: PartialEq,
    {
        let mut state = self.0.lock();
        if state.value == value {
            return;
        }
        state.value = value;
        // No run can read the new value until every reader of the old one is stale. Otherwise the
        // members of a group could disagree.
        let restart = |reader: &ParamReader| {
            let query = reader.query.upgrade()?;
            Some((query.restart(reader.member, reader.run), query))
        };
        let restarted = Vec::from_iter(state.readers.values().filter_map(restart));
        // Withdrawing runs the program's code.
        drop(state);
        for (generation, query) in restarted {
            generation.inspect(|&it| query.withdraw_older_than(it));
        }
    }
}

impl<T> Clone for Param<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: fmt::Debug> fmt::Debug for Param<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Param").field(&self.0.lock().value).finish()
    }
}

impl<T: Clone + ToSql> Parameter for Param<T> {
    fn visit(&self, visit: Visit<'_>) -> Result<()> {
        visit(None, &self.get())
    }
}

impl<T: Clone + ToSql> Parameter for &Param<T> {
    fn visit(&self, visit: Visit<'_>) -> Result<()> {
        Param::visit(self, visit)
    }
}
