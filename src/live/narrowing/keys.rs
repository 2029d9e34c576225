//! The keys that one live query holds.

use std::sync::Arc;

use super::shape::Shape;
use crate::live::reading::KeyedTable;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Keys(Vec<(Arc<Shape>, Vec<u64>)>);

impl Keys {
    pub(super) fn add(&mut self, shape: &Arc<Shape>, more: Vec<u64>) {
        let keys = match self.0.iter().position(|it| it.0 == *shape) {
            Some(position) => &mut self.0[position].1,
            None => &mut self.0.push_mut((Arc::clone(shape), Vec::new())).1,
        };
        keys.extend(more);
        keys.sort_unstable();
        keys.dedup();
    }

    pub(super) fn by_shape(&self) -> impl Iterator<Item = (&Arc<Shape>, &[u64])> {
        self.0.iter().map(|(shape, keys)| (shape, &keys[..]))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn tables(&self) -> Vec<Arc<dyn KeyedTable>> {
        self.0.iter().map(|it| Arc::clone(&it.0) as _).collect()
    }
}
