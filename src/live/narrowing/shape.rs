//! How a changed row of one table leads to keys. Queries that differ only in their keys share one.

use std::sync::Arc;

use super::subject::{Axis, Subject};
use crate::change::{Columns, Name, Table, TableName};
use crate::live::reading::KeyedTable;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub table: TableName,
    /// An update of other columns concerns nobody.
    pub read: Columns,
    pub tie: Option<Arc<Tie>>,
    /// What is asked of the row itself, and of the row at the end of its tie.
    pub sides: [Side; 2],
    /// Among the axes of both sides, the one by which queries are indexed.
    pub leading_axis: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Side {
    pub keys: Vec<Subject>,
    pub axes: Vec<Axis>,
}

/// The joins that lead from the row to the rest of a key.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Tie {
    pub column: Name,
    pub hops: Vec<Hop>,
}

/// Finds the rows of `table` whose `column` equals a value from the step before.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Hop {
    pub table: TableName,
    pub column: Name,
    /// The other side's, if it is looser than the column's own.
    pub collation: Option<Name>,
    /// The other side is numeric and the column is not, so the join reads its text as numbers.
    pub reads_as_number: bool,
    pub is_indexed: bool,
    /// The column for the next hop or, in the last, those of the key.
    pub gives: Vec<Name>,
}

impl Side {
    fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.keys
            .iter()
            .chain(self.axes.iter().map(|it| &it.subject))
    }
}

impl Shape {
    /// Whether it takes SQL to find a changed row's keys.
    pub fn needs_connection(&self) -> bool {
        self.tie.is_some()
            || self.sides[0]
                .subjects()
                .any(|it| matches!(it, Subject::Formula(_)))
    }
}

impl KeyedTable for Shape {
    fn table(&self) -> Table {
        Table::whole(self.table.clone())
    }

    fn read(&self) -> &Columns {
        &self.read
    }

    fn key_columns(&self) -> Vec<String> {
        let root = self
            .tie
            .iter()
            .filter_map(|it| Some(&it.hops.last()?.table));
        let mut names = Vec::new();
        for (table, side) in [&self.table].into_iter().chain(root).zip(&self.sides) {
            let mut columns = Vec::new();
            for column in side.subjects().flat_map(Subject::columns) {
                columns.extend(Some(column).filter(|it| !columns.contains(it)));
            }
            names.extend(
                columns
                    .iter()
                    .map(|it| format!("{}.{}", table.table(), &***it)),
            );
        }
        names
    }
}
