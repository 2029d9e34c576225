//! Stored positions, each held by one reader at a time.

use super::pattern::Pattern;
use super::{Journal, Start};
use crate::error::{Error, Result};
use crate::store::tables::cursors::CursorRow;
use crate::store::tables::events::Landmark;
use crate::store::tables::{cursors, dead_letters};
use crate::store::{CursorInfo, Exclusive, Store, Tx, json};

impl Journal {
    /// The cursors of consumers, durable streams and delivery streams, by name.
    pub fn cursors(&self) -> Result<Vec<CursorInfo>> {
        self.store.read_journal(cursors::list)
    }

    /// Moves a cursor. A reader that is running goes on from there.
    ///
    /// # Errors
    /// [`Error::NotFound`], [`Error::Pruned`], and [`Error::InvalidArgument`] past the head.
    pub fn reset_cursor(&self, name: &str, to: Start) -> Result<()> {
        self.store.catch_up()?;
        self.store.change(|tx| Cursor::reset(tx, name, to))
    }

    /// Deletes a cursor and its dead letters, and tells whether there was one. A reader that is
    /// running ends with [`Error::NotFound`].
    pub fn delete_cursor(&self, name: &str) -> Result<bool> {
        self.store.change(|tx| Cursor::delete(tx, name))
    }
}

/// The name's lock keeps other readers out. The token guards against a holder that has lost the
/// lock without knowing, and tells the holder of a reset.
pub(crate) struct Cursor {
    pub name: String,
    store: Store,
    lock: Box<dyn Exclusive>,
    token: Option<i64>,
}

impl Cursor {
    /// Does nothing if it exists with the same filters.
    pub fn create(tx: &mut Tx<'_>, name: &str, filters: &str, start: Start) -> Result<()> {
        json::check_name("cursor name", name)?;
        if cursors::get(tx, name)?.is_none() {
            let resume_point = start.reachable(tx)?;
            cursors::create(tx, name, filters, resume_point)?;
        }
        match cursors::get(tx, name)? {
            Some(cursor) if !is_same_json(&cursor.filters, filters) => {
                Err(Error::FilterChanged { name: name.into() })
            }
            _ => Ok(()),
        }
    }

    pub fn reset(tx: &mut Tx<'_>, name: &str, to: Start) -> Result<()> {
        let resume_point = to.reachable(tx)?;
        let found = cursors::reset(tx, name, resume_point)?.then_some(());
        found.ok_or_else(|| Error::not_found("cursor", name))
    }

    pub fn delete(tx: &mut Tx<'_>, name: &str) -> Result<bool> {
        dead_letters::delete_all(tx, Some(name))?;
        cursors::delete(tx, name)
    }

    pub(super) fn new(store: &Store, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            store: store.clone(),
            lock: store.exclusive(name),
            token: None,
        }
    }

    /// Makes sure that the cursor is ours. Gives what is stored if it had to be claimed: at first,
    /// and after [`disown`](Self::disown).
    pub fn hold(&mut self) -> Result<Option<CursorRow>> {
        if !self.lock.hold().inspect_err(|_| self.token = None)? {
            self.token = None;
            return Err(Error::NameInUse {
                name: (&*self.name).into(),
            });
        }
        if self.token.is_some() {
            return Ok(None);
        }
        let claimed = self.store.change(|tx| cursors::claim(tx, &self.name))?;
        let claimed = claimed.ok_or_else(|| Error::not_found("cursor", &self.name))?;
        self.token = Some(claimed.token);
        Ok(Some(claimed))
    }

    /// For when the stored position may not be the one in memory.
    pub fn disown(&mut self) {
        self.token = None;
    }

    /// Lets others have the name.
    #[cfg(feature = "delivery")]
    pub fn release(&mut self) {
        *self = Self::new(&self.store, &self.name);
    }

    pub(super) fn is_current(&self, tx: &mut Tx<'_>) -> Result<bool> {
        Ok(cursors::get(tx, &self.name)?.is_some_and(|it| Some(it.token) == self.token))
    }

    /// Gives `false`, and saves nothing, if the cursor was reset or taken, or has gone back in time
    /// with a journal that has lost the reader's `landmark`.
    pub(super) fn save(
        &self,
        tx: &mut Tx<'_>,
        position: u64,
        landmark: Option<Landmark>,
    ) -> Result<bool> {
        if landmark.map_or(Ok(false), |it| it.is_lost(tx))? {
            return Ok(false);
        }
        (self.token).map_or(Ok(false), |token| {
            cursors::save(tx, &self.name, token, position)
        })
    }

    /// Gives `false` if the cursor was reset or taken.
    #[cfg(feature = "delivery")]
    pub fn note_pending(&self, last: u64) -> Result<bool> {
        self.token.map_or(Ok(false), |token| {
            (self.store).change(|tx| cursors::note_pending(tx, &self.name, token, last))
        })
    }

    /// Does nothing unless the cursor is ours, since the name may belong to a new cursor by now.
    pub fn note_failure(&self, error: &str, answer: Option<&str>, is_blocked: bool) -> Result<()> {
        let Some(token) = self.token else {
            return Ok(());
        };
        (self.store)
            .change(|tx| cursors::note_failure(tx, &self.name, token, (error, answer), is_blocked))
    }
}

/// A dump may have been through a tool that spaces JSON or orders its keys in another way.
fn is_same_json(a: &str, b: &str) -> bool {
    a == b || matches!((Pattern::parse(a), Pattern::parse(b)), (Ok(a), Ok(b)) if a == b)
}

/// A durable reader's stored position has gone back with the journal, so it can go on from there.
pub(super) fn has_gone_back<T>(read: &Result<T>) -> bool {
    let diverged = read
        .as_ref()
        .err()
        .filter(|it| matches!(it, Error::Diverged { .. }));
    diverged
        .inspect(|error| log::warn!("{error}; going on from the stored position"))
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Database;

    #[test]
    fn a_reader_that_found_no_cursor_leaves_a_new_one_of_that_name_alone() {
        let journal = Journal::open(&Database::open_in_memory().unwrap()).unwrap();
        let store = &journal.store;
        let mut reader = Cursor::new(store, "name");
        assert!(matches!(reader.hold(), Err(Error::NotFound { .. })));
        store
            .change(|tx| Cursor::create(tx, "name", "[]", Start::Beginning))
            .unwrap();

        reader.note_failure("no such cursor", None, true).unwrap();
        assert_eq!(journal.cursors().unwrap()[0].error, None);
        reader.hold().unwrap();
        reader.note_failure("its own", None, true).unwrap();
        assert_eq!(
            journal.cursors().unwrap()[0].error.as_deref(),
            Some("its own")
        );
    }
}
