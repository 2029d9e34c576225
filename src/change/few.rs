//! A list that allocates nothing for its first item.

use std::ops::Deref;
use std::{mem, slice};

/// Most commits have one table and one row. The writer would allocate their lists and the
/// dispatcher free them, which defeats the allocator's caches.
#[derive(Debug)]
pub(crate) enum Few<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> Few<T> {
    pub fn push(&mut self, item: T) {
        *self = match mem::take(self) {
            Self::One(first) => Self::Many(vec![first, item]),
            Self::Many(items) if items.is_empty() => Self::One(item),
            Self::Many(mut items) => {
                items.push(item);
                Self::Many(items)
            }
        }
    }

    /// Takes no more room than the items need, since backlogs are measured in rows.
    pub fn exactly(mut items: impl ExactSizeIterator<Item = T>) -> Self {
        match items.len() {
            1 => items.next().map_or_else(Self::default, Self::One),
            _ => items.collect::<Vec<_>>().into(),
        }
    }
}

impl<T> From<Vec<T>> for Few<T> {
    fn from(mut items: Vec<T>) -> Self {
        items.shrink_to_fit();
        Self::Many(items)
    }
}

impl<T> Default for Few<T> {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::One(item) => slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

impl<'a, T> IntoIterator for &'a Few<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
