//! Which columns of a table a commit may have changed.

use std::sync::Arc;

use super::Name;

/// Knowing the columns spares a live query the updates of those that it does not read.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Columns {
    /// Rows may have come or gone, or the columns are not known.
    Any,
    /// Existing rows changed, in these columns at most.
    Only(Arc<[Name]>),
}

impl Columns {
    pub fn overlap(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Only(ours), Self::Only(theirs)) => ours.iter().any(|it| theirs.contains(it)),
            _ => true,
        }
    }

    pub fn add(&mut self, more: &Self) {
        match (&*self, more) {
            (Self::Any, _) => {}
            (_, Self::Any) => *self = Self::Any,
            (Self::Only(ours), Self::Only(theirs)) => {
                let new = theirs.iter().filter(|column| !ours.contains(column));
                if !Arc::ptr_eq(ours, theirs) && new.clone().next().is_some() {
                    *self = Self::Only(ours.iter().chain(new).cloned().collect());
                }
            }
        }
    }
}
