//! Collects what one commit did, as a notification and as values.

use std::collections::HashMap;
use std::sync::Arc;

use super::diff::Difference;
use super::files::{Result, Trouble};
use super::layout::RecordLayout;
use super::page::Payload;
use super::record;
use super::view::View;
use crate::change::{ChangeSet, Entry, Op, RowChange, TableName, WhyInvalid};

/// What the values of one commit may take in memory.
const MAX_VALUE_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Report {
    pub changes: ChangeSet,
    /// The rows of the tables whose values are wanted, and an Invalidate for any table that has
    /// one.
    pub values: Vec<RowChange>,
    value_bytes: usize,
}

impl Report {
    pub fn invalidating(tables: impl IntoIterator<Item = Arc<TableName>>, why: WhyInvalid) -> Self {
        let mut report = Self::default();
        for table in tables {
            report
                .changes
                .push_whole_table(Op::Invalidate, Arc::clone(&table), false);
            report.values.push(RowChange::invalidate(table, why));
        }
        report
    }

    pub(super) fn invalidate(&mut self, table: &Arc<TableName>, why: WhyInvalid) {
        let is_merged = why == WhyInvalid::TooLarge;
        if !self.changes.names().any(|it| it == table) {
            self.changes
                .push_whole_table(Op::Invalidate, Arc::clone(table), is_merged);
            self.values
                .push(RowChange::invalidate(Arc::clone(table), why));
        }
    }

    pub(super) fn name_rows(&mut self, table: &Arc<TableName>, rows: &[Difference<'_>]) {
        let table = self.changes.push_table(Arc::clone(table), false);
        for &Difference { rowid, old, new } in rows {
            let op = match (old, new) {
                (None, _) => Op::Insert,
                (_, None) => Op::Delete,
                _ => Op::Update,
            };
            self.changes.entries.push(Entry { rowid, table, op });
        }
    }

    /// Adds all of a table's rows or none. `views` are those before and after the commit.
    pub(super) fn add_values(
        &mut self,
        table: &Arc<TableName>,
        layout: &RecordLayout,
        rows: &[Difference<'_>],
        views: [&View<'_>; 2],
    ) -> Result<()> {
        let (mut changes, mut bytes) = (Vec::<RowChange>::new(), self.value_bytes);
        // Without rowids, the deleted rows come first, and one that comes back under its key is an update.
        let mut deleted: HashMap<String, usize> = HashMap::new();
        for row in rows {
            let mut key = None;
            let mut read = |side: usize, payload: Payload<'_>| {
                if bytes + payload.length > MAX_VALUE_BYTES {
                    return Err(Trouble::TooLarge);
                }
                let fields =
                    record::decode(&views[side].record(payload)?, views[side].header.encoding)?;
                key = fields
                    .get(..layout.key_fields)
                    .filter(|it| !it.is_empty())
                    .map(|it| format!("{it:?}"));
                layout.row(fields, row.rowid)
            };
            let change = RowChange {
                why_invalid: None,
                name: Arc::clone(table),
                rowid: (layout.key_fields == 0).then_some(row.rowid),
                old: row.old.map(|it| read(0, it)).transpose()?,
                new: row.new.map(|it| read(1, it)).transpose()?,
            };
            bytes += change.bytes();
            match key {
                Some(key) if change.new.is_none() => drop(deleted.insert(key, changes.len())),
                Some(key) if let Some(index) = deleted.remove(&key) => {
                    changes[index].new = change.new;
                    continue;
                }
                _ => {}
            }
            changes.push(change);
        }
        // A row without a rowid can come back with the same values in other bytes.
        changes.retain(
            |it| !matches!((&it.old, &it.new), (Some(old), Some(new)) if old.is_identical(new)),
        );
        self.values.extend(changes);
        self.value_bytes = bytes;
        Ok(())
    }
}
