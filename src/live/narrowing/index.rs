//! Which queries hold which keys.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::entry::Probe;
use super::keys::Keys;
use super::shape::Shape;
use super::tree::Tree;
use crate::change::TableName;

#[derive(Default)]
pub(super) struct Index(HashMap<TableName, HashMap<Arc<Shape>, Holders>>);

#[derive(Default)]
struct Holders {
    queries: BTreeSet<u64>,
    /// Each a key and a query.
    by_key: BTreeSet<(u64, u64)>,
    /// It takes the place of `by_key` if the shape has axes.
    by_interval: Tree,
}

impl Index {
    pub fn add(&mut self, query: u64, keys: &Keys) {
        for (shape, entries) in keys.by_shape() {
            let shapes = self.0.entry(shape.table.clone()).or_default();
            let holders = shapes.entry(Arc::clone(shape)).or_default();
            holders.queries.insert(query);
            for entry in entries {
                match entry.has_intervals() {
                    true => holders.by_interval.insert(entry, query),
                    false => drop(holders.by_key.insert((entry.key, query))),
                }
            }
        }
    }

    pub fn remove(&mut self, query: u64, keys: &Keys) {
        for (shape, entries) in keys.by_shape() {
            let Some(shapes) = self.0.get_mut(&shape.table) else {
                continue;
            };
            if let Some(holders) = shapes.get_mut(shape) {
                holders.queries.remove(&query);
                for entry in entries {
                    holders.by_interval.remove(entry, query);
                    holders.by_key.remove(&(entry.key, query));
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

    /// Adds the queries that hold one of the rows, where `None` stands for any.
    pub fn find(&self, shape: &Shape, rows: Option<&[Probe]>, found: &mut BTreeSet<u64>) {
        let Some(holders) = self.0.get(&shape.table).and_then(|it| it.get(shape)) else {
            return;
        };
        let Some(rows) = rows else {
            return found.extend(&holders.queries);
        };
        for row in rows {
            let by_key = holders.by_key.range((row.key, 0)..=(row.key, u64::MAX));
            found.extend(by_key.map(|it| it.1));
            holders.by_interval.find(row, shape.leading_axis, found);
        }
    }
}
