//! The compact form in which changes travel from the writer to subscribers.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::{Columns, Few, Op, TableName};

/// The changes of one commit, or the part of them that a subscriber asked for.
#[derive(Debug, Default)]
pub(crate) struct ChangeSet {
    /// Each table has at least one entry.
    pub tables: Few<ChangedTable>,
    /// The entries are in the order in which they happened.
    pub entries: Few<Entry>,
    /// A connection that is not watched made the commit.
    pub external: bool,
    /// The program announced these changes by hand, whether or not anything was committed.
    #[cfg_attr(not(feature = "narrowing"), allow(dead_code))]
    pub is_announced: bool,
    /// Counts a watcher's commits as they become readable. `None` for several that were merged.
    pub number: Option<NonZeroU64>,
}

#[derive(Clone, Debug)]
pub(crate) struct ChangedTable {
    pub name: Arc<TableName>,
    pub columns: Columns,
    /// A limit turned this table's rows into an Invalidate.
    pub merged: bool,
}

/// One changed row or invalidated table, in sixteen bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// It has a meaning only when `op` names a row.
    pub rowid: i64,
    /// An index into the set's tables.
    pub table: u32,
    pub op: Op,
}

impl Entry {
    pub fn whole_table(op: Op, table: u32) -> Self {
        let rowid = 0;
        Self { rowid, table, op }
    }
}

impl ChangeSet {
    /// One entry of `op` for each table.
    pub fn whole_tables(op: Op, names: impl IntoIterator<Item = Arc<TableName>>) -> Self {
        let mut changes = Self::default();
        for name in names {
            changes.push_whole_table(op, name, false);
        }
        changes
    }

    /// Invalidations that stand in for rows dropped at a limit.
    pub fn merged(names: impl IntoIterator<Item = Arc<TableName>>, external: bool) -> Self {
        let mut changes = Self {
            external,
            ..Self::default()
        };
        for name in names {
            changes.push_whole_table(Op::Invalidate, name, true);
        }
        changes
    }

    pub fn push_whole_table(&mut self, op: Op, name: Arc<TableName>, merged: bool) {
        let index = self.push_table(name, merged);
        self.entries.push(Entry::whole_table(op, index));
    }

    /// Adds a table and gives its index. The caller must then add at least one entry for it.
    pub fn push_table(&mut self, name: Arc<TableName>, merged: bool) -> u32 {
        self.tables.push(ChangedTable {
            name,
            columns: Columns::Any,
            merged,
        });
        self.tables.len() as u32 - 1
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<TableName>> {
        self.tables.iter().map(|table| &table.name)
    }

    /// A set of only the given entries, with only the tables that they refer to.
    pub fn select(&self, entries: impl IntoIterator<Item = Entry>) -> Self {
        let mut entries: Vec<Entry> = entries.into_iter().collect();
        let mut kept: Vec<u32> = entries.iter().map(|entry| entry.table).collect();
        kept.dedup();
        kept.sort_unstable();
        kept.dedup();
        for entry in &mut entries {
            entry.table = kept.partition_point(|&table| table < entry.table) as u32;
        }
        let tables = kept.iter().map(|&old| self.tables[old as usize].clone());
        Self {
            tables: Few::exactly(tables),
            entries: entries.into(),
            ..*self
        }
    }
}
