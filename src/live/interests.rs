//! What a live query depends on, and whether a commit touches that.
//!
//! Databases are not compared: the registry does that between runs, and a run too many is safe.

use std::collections::{HashMap, HashSet};

use crate::change::{ChangeSet, Columns, Name, Op, Table, TableName};

/// Past this many rowids of one table, a run remembers only that the table changed.
const MAX_MISSED_ROWS: usize = 4096;

/// Tables, each with the columns that are read.
#[derive(Clone, Debug, Default)]
pub(super) struct Interests(Vec<(Table, Columns)>);

impl Interests {
    pub fn everything() -> Self {
        Self::of([Table::all(), Table::new("sqlite_schema")])
    }

    pub fn of(tables: impl IntoIterator<Item = Table>) -> Self {
        Self(tables.into_iter().map(|it| (it, Columns::Any)).collect())
    }

    pub fn add(&mut self, table: &Table, columns: &Columns) {
        match self.0.iter_mut().find(|(known, _)| known == table) {
            Some((_, known)) => known.add(columns),
            None => {
                // Most queries have one or two, and there may be many queries.
                self.0.reserve_exact(1);
                self.0.push((table.clone(), columns.clone()));
            }
        }
    }

    pub fn extend(&mut self, more: &Self) {
        for (table, columns) in &more.0 {
            self.add(table, columns);
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Table, &Columns)> {
        self.0.iter().map(|(table, columns)| (table, columns))
    }

    pub fn are_only_schema(&self) -> bool {
        self.0.iter().all(|(table, _)| table.name.is_schema())
    }

    /// Whether they include the schema itself, or every table.
    pub fn include_schema(&self) -> bool {
        (self.0.iter()).any(|(table, _)| table.name.is_schema() || table.name().is_none())
    }

    pub fn tables(&self) -> Vec<Table> {
        let has_all = self.0.iter().any(|(table, _)| table.name().is_none());
        let unreported = has_all.then(|| Table::whole(TableName::unreported()));
        let tables = self.0.iter().map(|(table, _)| table.clone());
        tables.chain(unreported).collect()
    }

    /// The first of these tables that a commit has touched.
    pub fn touched_by(&self, changes: &ChangeSet) -> Option<&Table> {
        (0..).zip(&changes.tables).find_map(|(index, changed)| {
            self.meet(&changed.name.table, &changed.columns, |rowids| {
                let mut entries = changes.entries.iter().filter(|it| it.table == index);
                entries.any(|it| it.op == Op::Invalidate || rowids.binary_search(&it.rowid).is_ok())
            })
        })
    }

    pub fn touched_during(&self, run: &Missed) -> Option<&Table> {
        run.0.iter().find_map(|(table, (columns, rows))| {
            self.meet(table, columns, |rowids| {
                (rows.as_ref()).is_none_or(|rows| rowids.iter().any(|it| rows.contains(it)))
            })
        })
    }

    fn meet(
        &self,
        table: &Option<Name>,
        set: &Columns,
        has_row: impl Fn(&[i64]) -> bool,
    ) -> Option<&Table> {
        let touched = self.0.iter().find(|(wanted, read)| {
            let name = &wanted.name.table;
            (name.is_none() || table.is_none() || name == table)
                && read.overlap(set)
                && wanted.rowids().is_none_or(&has_row)
        });
        touched.map(|it| &it.0)
    }
}

/// What was committed during a run, whose interests are not known until it ends. For each table,
/// the columns and the rowids, where `None` stands for any.
#[derive(Default)]
pub(super) struct Missed(HashMap<Option<Name>, (Columns, Option<HashSet<i64>>)>);

impl Missed {
    pub fn add(&mut self, changes: &ChangeSet) {
        for (index, changed) in (0..).zip(&changes.tables) {
            let (columns, rows) = (self.0.entry(changed.name.table.clone()))
                .or_insert_with(|| (changed.columns.clone(), Some(HashSet::new())));
            columns.add(&changed.columns);
            let mut entries = changes.entries.iter().filter(|it| it.table == index);
            rows.take_if(|rows| {
                entries.any(|entry| {
                    rows.insert(entry.rowid);
                    entry.op == Op::Invalidate || rows.len() > MAX_MISSED_ROWS
                })
            });
        }
    }
}
