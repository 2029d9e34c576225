//! The changes of one open transaction. Only the thread that runs it touches them.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;

use crate::change::{ChangeSet, ChangedTable, Columns, Entry, Few, Op, TableName};

/// Up to this many tables are searched in a list, without hashing.
const FEW_TABLES: usize = 8;

/// A buffer up to this long is copied at commit and reused; a longer one is handed over.
const REUSED_ENTRIES: usize = 4096;

/// A table's place in the buffer, valid until the transaction ends.
#[derive(Clone, Copy)]
pub(crate) struct Slot(u32);

/// A position in the buffer to go back to.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark(usize);

struct Touched {
    name: Arc<TableName>,
    columns: Columns,
    /// Where the table's one Invalidate is.
    invalidated_at: Option<usize>,
    /// Where the entry is that stands for the rows that did not fit.
    overflowed_at: Option<usize>,
}

pub(crate) struct Pending {
    entries: Vec<Entry>,
    tables: Vec<Touched>,
    /// Every table after the first [`FEW_TABLES`].
    more_tables: HashMap<Arc<TableName>, Slot>,
    max_rows: usize,
    /// Some entries were dropped, so a table may have none or only some.
    needs_tidying: bool,
    generation: u64,
}

impl Pending {
    pub fn new(max_rows: usize) -> Self {
        Self {
            entries: Vec::new(),
            tables: Vec::new(),
            more_tables: HashMap::new(),
            max_rows,
            needs_tidying: false,
            generation: 0,
        }
    }

    pub fn mark(&self) -> Mark {
        Mark(self.entries.len())
    }

    /// A slot is valid for as long as this stays the same.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Finds or adds a table, for a row or an Invalidate that must follow.
    pub fn touch(&mut self, name: &Arc<TableName>, columns: &Columns) -> Slot {
        let mut few = self.tables.iter().take(FEW_TABLES);
        let found =
            match few.position(|table| Arc::ptr_eq(&table.name, name) || table.name == *name) {
                Some(index) => Some(Slot(index as u32)),
                None => self.more_tables.get(name).copied(),
            };
        if let Some(slot) = found {
            self.tables[slot.0 as usize].columns.add(columns);
            return slot;
        }
        let slot = Slot(self.tables.len() as u32);
        if self.tables.len() >= FEW_TABLES {
            self.more_tables.insert(Arc::clone(name), slot);
        }
        self.tables.push(Touched {
            name: Arc::clone(name),
            columns: columns.clone(),
            invalidated_at: None,
            overflowed_at: None,
        });
        slot
    }

    #[inline]
    pub fn push_row(&mut self, Slot(table): Slot, op: Op, rowid: i64) {
        if self.entries.len() < self.max_rows {
            self.entries.push(Entry { rowid, table, op });
        } else if self.tables[table as usize].overflowed_at.is_none() {
            self.tables[table as usize].overflowed_at = Some(self.entries.len());
            self.entries.push(Entry::whole_table(Op::Invalidate, table));
            self.needs_tidying = true;
        }
    }

    pub fn invalidate(&mut self, name: &Arc<TableName>, columns: &Columns) {
        let Slot(table) = self.touch(name, columns);
        self.invalidate_slot(table);
    }

    /// Forgets what was recorded since `mark`.
    fn undo(&mut self, Mark(mark): Mark) {
        for entry in self.entries.drain(mark.min(self.entries.len())..) {
            self.needs_tidying = true;
            if entry.op == Op::Invalidate {
                let table = &mut self.tables[entry.table as usize];
                table.invalidated_at.take_if(|at| *at >= mark);
                table.overflowed_at.take_if(|at| *at >= mark);
            }
        }
    }

    /// Forgets what was recorded of one table since `mark`.
    pub fn forget(&mut self, mark: Mark, name: &Arc<TableName>) {
        let Slot(forgotten) = self.touch(name, &Columns::Any);
        let since = self.entries.get(mark.0..).unwrap_or_default().iter();
        let others: Vec<Entry> = since.filter(|it| it.table != forgotten).copied().collect();
        self.undo(mark);
        self.needs_tidying = true;
        for entry in others {
            match entry.op {
                Op::Invalidate => self.invalidate_slot(entry.table),
                op => self.push_row(Slot(entry.table), op, entry.rowid),
            }
        }
    }

    /// Replaces the rows since `mark` with invalidations of their tables, because they may have
    /// been undone.
    pub fn blur(&mut self, mark: Mark) {
        self.blur_except(mark, |_| false);
    }

    /// Like [`blur`](Self::blur), but forgets the tables for which `forget` holds.
    pub fn blur_except(&mut self, mark: Mark, forget: impl Fn(&TableName) -> bool) {
        let since = self.entries.get(mark.0..).unwrap_or_default();
        let mut tables: Vec<u32> = since.iter().map(|entry| entry.table).collect();
        let mut seen = HashSet::new();
        tables.dedup();
        tables.retain(|&table| seen.insert(table));
        self.undo(mark);
        for table in tables {
            if !forget(&self.tables[table as usize].name) {
                self.invalidate_slot(table);
            }
        }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.entries.shrink_to(REUSED_ENTRIES);
        self.tables.clear();
        self.more_tables.clear();
        self.needs_tidying = false;
        self.generation += 1;
    }

    /// Empties the buffer into a change set, if anything changed.
    pub fn take(&mut self) -> Option<ChangeSet> {
        let changes = (!self.is_empty()).then(|| self.seal());
        self.clear();
        changes
    }

    fn seal(&mut self) -> ChangeSet {
        if self.needs_tidying {
            let mut position = 0;
            self.entries.retain(|entry| {
                let overflowed_at = self.tables[entry.table as usize].overflowed_at;
                position += 1;
                overflowed_at.is_none_or(|at| at == position - 1)
            });
        }
        let tables = self.tables.drain(..).map(|table| ChangedTable {
            name: table.name,
            columns: table.columns,
            merged: table.overflowed_at.is_some(),
        });
        let changes = ChangeSet {
            tables: Few::exactly(tables),
            entries: match self.entries.len() {
                ..=REUSED_ENTRIES => Few::exactly(self.entries.iter().copied()),
                _ => mem::take(&mut self.entries).into(),
            },
            ..ChangeSet::default()
        };
        match self.needs_tidying {
            true => changes.select(changes.entries.iter().copied()),
            false => changes,
        }
    }

    fn invalidate_slot(&mut self, table: u32) {
        let invalidated_at = &mut self.tables[table as usize].invalidated_at;
        if invalidated_at.is_none() {
            *invalidated_at = Some(self.entries.len());
            self.entries.push(Entry::whole_table(Op::Invalidate, table));
        }
    }
}
