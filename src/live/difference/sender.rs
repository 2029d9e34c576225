//! Turns a query's lists into differences from the list that the consumer has.

use std::hash::Hash;
use std::sync::Arc;

use super::ListDiff;
use super::edits::between;
use crate::dispatch::Sender;
use crate::error::{Error, Result, catch};
use crate::live::outlet::Sink;
use crate::live::{Live, LiveBuilder, LiveHandle};

/// What the consumer has, once it has received all that was sent.
struct ConsumerList<T> {
    list: Vec<T>,
    /// This is false at the start and after an error, when even an empty difference is news.
    is_current: bool,
}

impl<T, E> LiveBuilder<'_, Vec<T>, E>
where
    T: Clone + PartialEq + Send + 'static,
    E: From<Error> + Send + 'static,
{
    /// Starts the query, with a receiver for what has changed in its list. `key` tells which items
    /// are the same from one run to the next.
    ///
    /// The first difference is from the empty list. A consumer that is slow gets one difference,
    /// from the list that it last received. A run that changes nothing delivers nothing, unless it
    /// follows an error.
    ///
    /// ```
    /// # use rowwatch::{Database, Error};
    /// # let db = Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute_batch("CREATE TABLE todos (title); INSERT INTO todos VALUES ('sow'), ('reap')"))?;
    /// let todos = db
    ///     .live_builder(|tx| tx.list("SELECT rowid, title FROM todos ORDER BY title", []))
    ///     .subscribe_differences(|todo: &(i64, String)| todo.0)?;
    ///
    /// let mut list = Vec::new();
    /// todos.recv()?.apply(&mut list);
    /// db.write(|tx| tx.execute("DELETE FROM todos WHERE title = 'sow'", []))?;
    /// assert!(todos.recv()?.into_iter().eq([rowwatch::ListEdit::Remove { index: 1 }]));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn subscribe_differences<K: Eq + Hash>(
        self,
        key: impl Fn(&T) -> K + Send + 'static,
    ) -> Result<Live<ListDiff<T>, E>> {
        self.start_with_receiver(|sender| {
            Box::new(DifferenceSender {
                sender,
                key,
                known: ConsumerList::new(),
                before_last: (None, false),
            })
        })
    }

    /// Like [`subscribe_differences`](Self::subscribe_differences), with a callback as for
    /// [`observe`](Self::observe).
    pub fn observe_differences<K: Eq + Hash>(
        self,
        key: impl Fn(&T) -> K + Send + 'static,
        mut callback: impl FnMut(Result<ListDiff<T>, E>) + Send + 'static,
    ) -> Result<LiveHandle> {
        let mut known = ConsumerList::new();
        self.observe(move |outcome| {
            if let Some((difference, _)) = known.advance(outcome, &key) {
                callback(difference);
            }
        })
    }
}

struct DifferenceSender<T, E, F> {
    sender: Arc<Sender<Result<ListDiff<T>, E>>>,
    key: F,
    known: ConsumerList<T>,
    /// The list that the last item has replaced, if any, and whether that was current.
    before_last: (Option<Vec<T>>, bool),
}

impl<T, E, F, K> Sink<Result<Vec<T>, E>> for DifferenceSender<T, E, F>
where
    T: Clone + PartialEq + Send,
    E: From<Error> + Send,
    F: Fn(&T) -> K + Send,
    K: Eq + Hash,
{
    fn send(&mut self, outcome: Result<Vec<T>, E>) {
        let was_current = self.known.is_current;
        if let Some((difference, replaced)) = self.known.advance(outcome, &self.key) {
            self.before_last = (replaced, was_current);
            self.sender.send(difference);
        }
    }

    fn rewind(&mut self) {
        let (list, is_current) = std::mem::take(&mut self.before_last);
        self.known.is_current = is_current;
        self.known.list = list.unwrap_or_else(|| std::mem::take(&mut self.known.list));
    }
}

/// What to send, and the list that it replaces.
type Step<T, E> = (Result<ListDiff<T>, E>, Option<Vec<T>>);

impl<T: Clone + PartialEq> ConsumerList<T> {
    fn new() -> Self {
        Self {
            list: Vec::new(),
            is_current: false,
        }
    }

    fn advance<K: Eq + Hash, E: From<Error>>(
        &mut self,
        outcome: Result<Vec<T>, E>,
        key: impl Fn(&T) -> K,
    ) -> Option<Step<T, E>> {
        let compared =
            outcome.and_then(|list| Ok((catch(|| between(&self.list, &list, key))?, list)));
        let was_current = std::mem::replace(&mut self.is_current, compared.is_ok());
        match compared {
            Ok((difference, _)) if was_current && difference.edits.is_empty() => None,
            Ok((difference, list)) => Some((
                Ok(difference),
                Some(std::mem::replace(&mut self.list, list)),
            )),
            Err(error) => Some((Err(error), None)),
        }
    }
}
