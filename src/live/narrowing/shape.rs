//! How a changed row of one table leads to keys. Queries that differ only in their keys share one.

use crate::change::{Columns, Name, Table, TableName};
use crate::live::reading::KeyedTable;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub table: TableName,
    /// An update of other columns concerns nobody.
    pub read: Columns,
    /// The row's own part of a key.
    pub columns: Vec<Name>,
    pub tie: Option<Tie>,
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

impl KeyedTable for Shape {
    fn table(&self) -> Table {
        Table::whole(self.table.clone())
    }

    fn read(&self) -> &Columns {
        &self.read
    }

    fn key_columns(&self) -> Vec<String> {
        let last = self.tie.iter().filter_map(|it| it.hops.last());
        let parts = [(&self.table, &self.columns)]
            .into_iter()
            .chain(last.map(|it| (&it.table, &it.gives)));
        let names = parts.flat_map(|(table, columns)| {
            columns
                .iter()
                .map(|it| format!("{}.{}", table.table(), &**it))
        });
        names.collect()
    }
}
