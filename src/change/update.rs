//! One item of a notification.

use std::fmt;

use super::TableName;

/// What happened to a row or a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Op {
    /// The subscription is active: read the table's present state now.
    Init,
    /// A row was inserted, perhaps in place of one with the same rowid.
    Insert,
    /// A row was updated.
    Update,
    /// A row was deleted.
    Delete,
    /// Any row of the table may have changed: read it again.
    Invalidate,
}

impl Op {
    pub(crate) fn names_a_row(self) -> bool {
        matches!(self, Self::Insert | Self::Update | Self::Delete)
    }
}

/// One changed row or one invalidated table, borrowed from its notification.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Update<'a> {
    pub(super) op: Op,
    pub(super) name: &'a TableName,
    pub(super) rowid: i64,
}

impl<'a> Update<'a> {
    /// What happened.
    pub fn op(&self) -> Op {
        self.op
    }

    /// `main`, `temp`, or the name under which the writer attached the database.
    pub fn database(&self) -> &'a str {
        self.name.database()
    }

    /// The table's name, spelled as in its `CREATE TABLE`.
    ///
    /// It is empty when a subscriber to every table hears that every table is invalid, as after
    /// `watcher.invalidate(Table::all())`.
    pub fn table(&self) -> &'a str {
        self.name.table()
    }

    /// The row, or `None` for [`Op::Init`] and [`Op::Invalidate`].
    pub fn rowid(&self) -> Option<i64> {
        self.op.names_a_row().then_some(self.rowid)
    }
}

impl fmt::Debug for Update<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}({}.{}", self.op, self.database(), self.table())?;
        match self.rowid() {
            Some(rowid) => write!(f, ", {rowid})"),
            None => f.write_str(")"),
        }
    }
}
