//! Holds the changed rows of the tables that are followed by key, until they are sifted.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use parking_lot::Mutex;

use crate::change::{ChangeSet, Op, RowChange, RowChanges, TableName};
use crate::follow::CommitReader;

/// About what it takes to read one row's values and compare them with keys. Once a table's changed
/// rows would take longer than the last runs of its queries, the queries simply run.
const TIME_PER_ROW: Duration = Duration::from_micros(2);

/// What a run takes outside its closure: a snapshot, its keys and a delivery.
const TIME_AROUND_A_RUN: Duration = Duration::from_micros(20);

/// So few rows are always worth comparing, since a run also makes work for the program.
const FEWEST_ROWS: usize = 1000;

/// This bounds the memory that waiting rows take.
const MOST_ROWS: usize = 50_000;

/// For each table its changed rows, or `None` if any row may have changed.
pub(super) type Batch = HashMap<TableName, Option<Vec<RowChange>>>;

#[derive(Default)]
pub(super) struct Intake(Mutex<State>);

#[derive(Default)]
struct State {
    /// For each table that queries follow, how long it would take to run them all.
    followers: HashMap<TableName, Duration>,
    /// The tables of the notifications since the last sift.
    heard: HashSet<TableName>,
    batch: Batch,
}

impl Intake {
    /// Counts a follower of each table, whose last run took `duration`.
    pub fn add<'a>(&self, tables: impl Iterator<Item = &'a TableName>, duration: Duration) {
        let followers = &mut self.0.lock().followers;
        for table in tables {
            *followers.entry(table.clone()).or_default() += duration + TIME_AROUND_A_RUN;
        }
    }

    /// Undoes [`add`](Self::add), and gives the tables that nobody follows any more.
    pub fn remove<'a>(
        &self,
        tables: impl Iterator<Item = &'a TableName>,
        duration: Duration,
    ) -> Vec<&'a TableName> {
        let followers = &mut self.0.lock().followers;
        let is_last = |table: &&TableName| {
            let Some(total) = followers.get_mut(table) else {
                return false;
            };
            *total = total.saturating_sub(duration + TIME_AROUND_A_RUN);
            total.is_zero() && followers.remove(table).is_some()
        };
        tables.filter(is_last).collect()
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
        let rows = |time: &Duration| {
            (time.div_duration_f64(TIME_PER_ROW) as usize).clamp(FEWEST_ROWS, MOST_ROWS)
        };
        self.followers.get(table).map_or(0, rows)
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
