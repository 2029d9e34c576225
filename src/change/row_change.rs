//! What a subscriber to values receives.

use std::sync::Arc;
use std::{fmt, slice};

use super::{Op, RowValues, TableName};

/// The rows that one commit changed, with their values, from a
/// [`ValueSubscription`](crate::ValueSubscription).
///
/// It holds the net effect: a row that was written twice appears once, and a row that ended as it
/// began does not appear. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct RowChanges {
    pub(crate) rows: Arc<[RowChange]>,
    pub(crate) commit: u64,
    pub(crate) is_external: bool,
}

impl RowChanges {
    /// The changes, table by table, and in the order of rowids within a table that has them.
    pub fn iter(&self) -> slice::Iter<'_, RowChange> {
        self.rows.iter()
    }

    /// A number that grows from one commit to the next, for as long as the database is open.
    pub fn commit(&self) -> u64 {
        self.commit
    }

    /// Whether another connection or process made the commit.
    pub fn is_external(&self) -> bool {
        self.is_external
    }
}

impl<'a> IntoIterator for &'a RowChanges {
    type Item = &'a RowChange;
    type IntoIter = slice::Iter<'a, RowChange>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// One changed row, or a table whose values could not be had.
#[derive(Clone, Debug)]
pub struct RowChange {
    pub(crate) name: Arc<TableName>,
    pub(crate) rowid: Option<i64>,
    pub(crate) old: Option<RowValues>,
    pub(crate) new: Option<RowValues>,
    pub(crate) why_invalid: Option<WhyInvalid>,
}

/// Why the rows of a table cannot be told. It displays as a sentence for people to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WhyInvalid {
    /// The commit changed the schema, as VACUUM does too.
    SchemaChanged,
    /// A checkpoint overwrote the old pages, or the WAL started again, before they were read.
    Checkpointed,
    /// The commit has more rows or bytes than a limit allows.
    TooLarge,
    /// The table is virtual, so its rows are not stored as rows.
    VirtualTable,
    /// The database is not in WAL mode, or its WAL cannot be followed.
    NoWal,
    /// The pages are encrypted or damaged, or could not be traced to their tables.
    Unreadable,
    /// The receiver fell too far behind.
    Backlog,
    /// One of the database's files was deleted or replaced.
    FileReplaced,
}

impl fmt::Display for WhyInvalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SchemaChanged => "the commit changed the schema",
            Self::Checkpointed => "a checkpoint came before the old rows were read",
            Self::TooLarge => "the commit is too large",
            Self::VirtualTable => "it is a virtual table",
            Self::NoWal => "there was no WAL to follow",
            Self::Unreadable => "the commit's pages could not be read as rows",
            Self::Backlog => "the receiver fell too far behind",
            Self::FileReplaced => "a file of the database was deleted or replaced",
        })
    }
}

impl RowChange {
    pub(crate) fn invalidate(name: Arc<TableName>, why: WhyInvalid) -> Self {
        Self {
            why_invalid: Some(why),
            name,
            rowid: None,
            old: None,
            new: None,
        }
    }

    /// What happened. [`Op::Invalidate`] means that any row of the table may have changed.
    pub fn op(&self) -> Op {
        match (&self.old, &self.new) {
            (None, Some(_)) => Op::Insert,
            (Some(_), Some(_)) => Op::Update,
            (Some(_), None) => Op::Delete,
            (None, None) => Op::Invalidate,
        }
    }

    /// `main`, or the name under which the database was attached.
    pub fn database(&self) -> &str {
        self.name.database()
    }

    /// The table's name, spelled as in its `CREATE TABLE`.
    pub fn table(&self) -> &str {
        self.name.table()
    }

    /// The row, or `None` in a WITHOUT ROWID table and for [`Op::Invalidate`].
    pub fn rowid(&self) -> Option<i64> {
        self.rowid
    }

    /// For [`Op::Invalidate`], why the rows cannot be told.
    pub fn why_invalid(&self) -> Option<WhyInvalid> {
        self.why_invalid
    }

    /// The row before an update or a delete.
    pub fn old_values(&self) -> Option<&RowValues> {
        self.old.as_ref()
    }

    /// The row after an insert or an update.
    pub fn new_values(&self) -> Option<&RowValues> {
        self.new.as_ref()
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>()
            + self
                .old
                .iter()
                .chain(&self.new)
                .map(RowValues::bytes)
                .sum::<usize>()
    }
}
