//! What changed between two values of a query that gives a list.

mod edits;
mod sender;

use std::{slice, vec};

/// The edits that turn the list that was last received into the current one, from
/// [`LiveBuilder::subscribe_differences`](crate::LiveBuilder::subscribe_differences).
///
/// They are meant to be applied in order: each position counts in the list as the edits before it
/// have left it. Removals come first, then moves, and then insertions and changes from the top down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListDiff<T> {
    edits: Vec<ListEdit<T>>,
}

/// One step of a [`ListDiff`]. These four are all that there will be, since a consumer that
/// ignored one would go wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListEdit<T> {
    /// An item is gone.
    Remove {
        /// Its position.
        index: usize,
    },
    /// An item is taken out and put back elsewhere.
    Move {
        /// Its position before.
        from: usize,
        /// Its position afterwards.
        to: usize,
    },
    /// An item is new.
    Insert {
        /// Its position.
        index: usize,
        /// The item.
        item: T,
    },
    /// An item has kept its key, and is no longer equal to what it was.
    Change {
        /// Its position.
        index: usize,
        /// The item as it is now.
        item: T,
    },
}

impl<T> ListDiff<T> {
    /// The edits from one list to another, as for a list that is a member of a
    /// [group](crate::LiveGroup). `key` tells which items are the same in both.
    pub fn between<K: Eq + std::hash::Hash>(old: &[T], new: &[T], key: impl Fn(&T) -> K) -> Self
    where
        T: Clone + PartialEq,
    {
        edits::between(old, new, key)
    }
    /// The edits, in order.
    pub fn iter(&self) -> slice::Iter<'_, ListEdit<T>> {
        self.edits.iter()
    }

    /// Makes every edit to a list.
    ///
    /// # Panics
    /// If the list is too short, because it has not been given every earlier difference.
    pub fn apply(self, list: &mut Vec<T>) {
        for edit in self {
            match edit {
                ListEdit::Remove { index } => drop(list.remove(index)),
                ListEdit::Move { from, to } if from < to => list[from..=to].rotate_left(1),
                ListEdit::Move { from, to } => list[to..=from].rotate_right(1),
                ListEdit::Insert { index, item } => list.insert(index, item),
                ListEdit::Change { index, item } => list[index] = item,
            }
        }
    }
}

impl<T> IntoIterator for ListDiff<T> {
    type Item = ListEdit<T>;
    type IntoIter = vec::IntoIter<ListEdit<T>>;

    fn into_iter(self) -> Self::IntoIter {
        self.edits.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a ListDiff<T> {
    type Item = &'a ListEdit<T>;
    type IntoIter = slice::Iter<'a, ListEdit<T>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
