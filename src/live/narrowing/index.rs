//! Which queries hold which keys.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::keys::Keys;
use super::shape::Shape;
use crate::change::TableName;

#[derive(Default)]
pub(super) struct Index(HashMap<TableName, HashMap<Arc<Shape>, Holders>>);

#[derive(Default)]
struct Holders {
    queries: BTreeSet<u64>,
    /// Each a key and a query.
    by_key: BTreeSet<(u64, u64)>,
}

impl Index {
    pub fn add(&mut self, query: u64, keys: &Keys) {
        for (shape, keys) in keys.by_shape() {
            let shapes = self.0.entry(shape.table.clone()).or_default();
            let holders = shapes.entry(Arc::clone(shape)).or_default();
            holders.queries.insert(query);
            holders.by_key.extend(keys.iter().map(|&key| (key, query)));
        }
    }

    pub fn remove(&mut self, query: u64, keys: &Keys) {
        for (shape, keys) in keys.by_shape() {
            let Some(shapes) = self.0.get_mut(&shape.table) else {
                continue;
            };
            if let Some(holders) = shapes.get_mut(shape) {
                holders.queries.remove(&query);
                for &key in keys {
                    holders.by_key.remove(&(key, query));
                }
                if holders.queries.is_empty() {
                    shapes.remove(shape);
                }
            }
            if shapes.is_empty() {
                self.0.remove(&shape.table);
            }
        }
    }

    /// The table's shapes, each with the number of its queries.
    pub fn shapes(&self, table: &TableName) -> impl Iterator<Item = (Arc<Shape>, usize)> {
        let shapes = self.0.get(table).into_iter().flatten();
        shapes.map(|(shape, holders)| (Arc::clone(shape), holders.queries.len()))
    }

    /// Adds the queries that hold one of the keys, where `None` stands for any.
    pub fn find(&self, shape: &Shape, keys: Option<&[u64]>, found: &mut BTreeSet<u64>) {
        let Some(holders) = self.0.get(&shape.table).and_then(|it| it.get(shape)) else {
            return;
        };
        let holders_of = |&key: &u64| holders.by_key.range((key, 0)..=(key, u64::MAX));
        match keys {
            Some(keys) => found.extend(keys.iter().flat_map(holders_of).map(|it| it.1)),
            None => found.extend(&holders.queries),
        }
    }
}
