//! Holds the changed rows of the tables that are followed by key, until they are sifted.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::change::{ChangeSet, Op, RowChange, RowChanges, TableName};
use crate::follow::CommitReader;

/// Reading a row's values costs about a tenth of the cheapest run. Past this many rows, running
/// every query that follows the table is cheaper.
const ROWS_PER_QUERY: usize = 10;
const FEWEST_ROWS: usize = 256;

/// For each table its changed rows, or `None` if any row may have changed.
pub(super) type Batch = HashMap<TableName, Option<Vec<RowChange>>>;

#[derive(Default)]
pub(super) struct Intake(Mutex<State>);

#[derive(Default)]
struct State {
    /// How many queries follow each table.
    followers: HashMap<TableName, usize>,
    /// The tables of the notifications since the last sift.
    heard: HashSet<TableName>,
    batch: Batch,
}

impl Intake {
    /// Counts one more follower for each of `added` and one fewer for each of `removed`. It gives
    /// the tables that nobody follows any more.
    pub fn count<'a>(
        &self,
        added: impl Iterator<Item = &'a TableName>,
        removed: impl Iterator<Item = &'a TableName>,
    ) -> Vec<&'a TableName> {
        let followers = &mut self.0.lock().followers;
        added.for_each(|table| *followers.entry(table.clone()).or_default() += 1);
        let is_last = |table: &&TableName| match followers.get_mut(table) {
            Some(count @ 2..) => {
                *count -= 1;
                false
            }
            _ => followers.remove(table).is_some(),
        };
        removed.filter(is_last).collect()
    }

    pub fn hear(&self, changes: &ChangeSet) {
        let state = &mut *self.0.lock();
        for table in &changes.tables {
            state.heard.insert((*table.name).clone());
            // The WAL knows nothing of what the program announces by hand, and a merge may hide that.
            if changes.is_announced || table.merged {
                state.invalidate(&table.name);
            }
        }
    }

    pub fn has_heard(&self) -> bool {
        !self.0.lock().heard.is_empty()
    }

    pub fn take_heard(&self) -> HashSet<TableName> {
        std::mem::take(&mut self.0.lock().heard)
    }

    pub fn invalidate(&self, table: &TableName) {
        self.0.lock().invalidate(table);
    }

    pub fn tables_with_rows(&self) -> Vec<TableName> {
        let state = self.0.lock();
        state
            .batch
            .iter()
            .filter(|it| it.1.is_some())
            .map(|it| it.0.clone())
            .collect()
    }

    pub fn take_batch(&self) -> Batch {
        std::mem::take(&mut self.0.lock().batch)
    }
}

impl State {
    fn most_rows(&self, table: &TableName) -> usize {
        self.followers
            .get(table)
            .map_or(0, |it| FEWEST_ROWS + it * ROWS_PER_QUERY)
    }

    /// `pattern` may stand for several tables.
    fn invalidate(&mut self, pattern: &TableName) {
        if !pattern.is_pattern() {
            let table = self.followers.get_key_value(pattern);
            return self.batch.extend(table.map(|it| (it.0.clone(), None)));
        }
        let tables = self
            .followers
            .keys()
            .filter(|it| it.intersect(pattern).is_some());
        self.batch.extend(tables.map(|it| (it.clone(), None)));
    }
}

impl CommitReader for Intake {
    fn most_rows(&self, table: &TableName) -> usize {
        self.0.lock().most_rows(table)
    }

    fn is_waiting(&self) -> bool {
        false
    }

    fn read(&self, changes: &RowChanges) {
        let state = &mut *self.0.lock();
        for rows in changes.rows.chunk_by(|a, b| a.name == b.name) {
            let (table, most) = (&*rows[0].name, state.most_rows(&rows[0].name));
            if rows.iter().any(|it| it.op() == Op::Invalidate) {
                state.invalidate(table);
            } else if most > 0 {
                let held = state.batch.entry(table.clone()).or_insert(Some(Vec::new()));
                held.take_if(|held| held.len() + rows.len() > most);
                held.iter_mut()
                    .for_each(|held| held.extend_from_slice(rows));
            }
        }
    }
}
