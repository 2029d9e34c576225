//! What a subscriber asks to hear.

use std::fmt;

use super::TableName;

/// A table to listen to, or some of its rows.
///
/// Names match as in SQLite, ignoring ASCII case, and are given without quotes. The table does
/// not have to exist yet.
///
/// A view is not a table: commits change the tables behind it, so name those. A listener that
/// names a view hears nothing, and a warning is logged once a write shows that it is one. A
/// [live query](crate::Database::live) does follow a view to its tables.
///
/// ```
/// use rowwatch::Table;
///
/// let whole = Table::new("todos");
/// let two_rows = Table::new("users").rows([7, 8]);
/// let attached = Table::new("todos").in_database("archive");
/// let everything = Table::all();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub(crate) name: TableName,
    /// The rowids are sorted and have no repeats.
    pub(crate) rows: Option<Vec<i64>>,
}

impl Table {
    /// The tables of this name, in `main`, `temp` and every attached database.
    pub fn new(name: impl AsRef<str>) -> Self {
        Self::whole(TableName::unqualified(name.as_ref()))
    }

    /// Every table but SQLite's own.
    pub fn all() -> Self {
        Self::whole(TableName::default())
    }

    pub(crate) fn whole(name: TableName) -> Self {
        Self { name, rows: None }
    }

    /// Whether this name or pattern matches the table. The pattern of all tables omits those of
    /// SQLite.
    pub(crate) fn covers(&self, table: &TableName) -> bool {
        self.name.intersect(table).is_some() && (self.name.table.is_some() || !table.is_internal())
    }

    /// Narrows this to one database: `main`, `temp`, or the name given to `ATTACH`.
    #[must_use]
    pub fn in_database(mut self, database: impl AsRef<str>) -> Self {
        self.name.database = Some(database.as_ref().into());
        self
    }

    /// Narrows this to some rowids; a second call adds more. [`Op::Invalidate`] is still heard,
    /// since it may concern any row.
    ///
    /// [`Op::Invalidate`]: crate::Op::Invalidate
    #[must_use]
    pub fn rows(mut self, rowids: impl IntoIterator<Item = i64>) -> Self {
        let rows = self.rows.get_or_insert_default();
        rows.extend(rowids);
        rows.sort_unstable();
        rows.dedup();
        self
    }

    /// The table's name, or `None` for [`Table::all`].
    pub fn name(&self) -> Option<&str> {
        self.name.table.as_deref()
    }

    /// The database, or `None` for any.
    pub fn database(&self) -> Option<&str> {
        self.name.database.as_deref()
    }

    /// The rowids in ascending order, or `None` for the whole table.
    pub fn rowids(&self) -> Option<&[i64]> {
        self.rows.as_deref()
    }
}

impl<S: AsRef<str>> From<S> for Table {
    fn from(name: S) -> Self {
        Self::new(name)
    }
}

impl From<&Table> for Table {
    fn from(table: &Table) -> Self {
        table.clone()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(database) = self.database() {
            write!(f, "{database}.")?;
        }
        f.write_str(self.name().unwrap_or("*"))?;
        match self.rowids() {
            Some(rowids) => write!(f, "{rowids:?}"),
            None => Ok(()),
        }
    }
}
