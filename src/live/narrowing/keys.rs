//! The keys that one live query holds.

use std::sync::Arc;

use super::entry::Entry;
use super::shape::Shape;
use crate::live::reading::KeyedTable;

#[derive(Default, PartialEq)]
pub(super) struct Keys(Vec<(Arc<Shape>, Vec<Entry>)>);

impl Keys {
    pub fn add(&mut self, shape: Arc<Shape>, more: Vec<Entry>) {
        match self.0.iter_mut().find(|it| it.0 == shape) {
            Some((_, entries)) => entries.extend(more),
            None => self.0.push((shape, more)),
        }
    }

    /// Makes equal keys compare as equal, and frees the room that they do not need.
    pub fn finish(&mut self) {
        self.0.shrink_to_fit();
        for (_, entries) in &mut self.0 {
            entries.sort_unstable();
            entries.dedup();
            entries.shrink_to_fit();
        }
        let entries = self.0.iter_mut().flat_map(|it| &mut it.1);
        entries.reduce(|last, entry| {
            entry.share_intervals(last);
            entry
        });
    }

    pub fn by_shape(&self) -> impl Iterator<Item = (&Arc<Shape>, &[Entry])> {
        self.0.iter().map(|(shape, entries)| (shape, &entries[..]))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn tables(&self) -> Vec<Arc<dyn KeyedTable>> {
        self.0.iter().map(|it| Arc::clone(&it.0) as _).collect()
    }
}
