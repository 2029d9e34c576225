//! The tables of one database, as the rows of `sqlite_master` describe them.

use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::{Connection, Result, Row};

use super::tokens::{has_table_option, module_of, quote};
use crate::change::{Name, TableName};

/// A row of `sqlite_master`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Definition {
    pub kind: Kind,
    pub name: Name,
    /// The table of an index or a trigger, and otherwise its own name.
    pub table: Name,
    /// It is zero for an object that has no b-tree.
    pub root_page: u32,
    pub sql: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Rowid,
    WithoutRowid,
    Virtual,
    View,
    Index,
    Trigger,
}

/// The virtual table whose storage a table is.
#[derive(Clone)]
pub(crate) struct Owner {
    pub table: Arc<TableName>,
    /// It is false if the module is not SQLite's own, because then only the name suggests the
    /// owner.
    pub is_certain: bool,
}

#[derive(PartialEq)]
pub(crate) struct Listing {
    pub database: Name,
    /// Tables, views and indexes, which share one set of names.
    objects: HashMap<Name, Definition>,
    pub triggers: Vec<Definition>,
}

impl Definition {
    pub fn new(kind: &[u8], name: &[u8], table: &[u8], root_page: u32, sql: &[u8]) -> Self {
        Self {
            kind: match kind {
                b"table" if root_page == 0 => Kind::Virtual,
                b"table" if has_table_option(sql, "WITHOUT") => Kind::WithoutRowid,
                b"table" => Kind::Rowid,
                b"view" => Kind::View,
                b"index" => Kind::Index,
                _ => Kind::Trigger,
            },
            name: Name::lossy(name),
            table: Name::lossy(table),
            root_page,
            sql: String::from_utf8_lossy(sql).into_owned(),
        }
    }

    /// The row has the columns of `sqlite_master`, and a root page that is not NULL.
    pub fn read(row: &Row<'_>) -> Result<Self> {
        let text = |column| {
            row.get_ref(column)
                .map(|it| it.as_bytes().unwrap_or_default())
        };
        Ok(Self::new(
            text(0)?,
            text(1)?,
            text(2)?,
            row.get(3)?,
            text(4)?,
        ))
    }

    /// They come in the order in which SQLite loads them.
    pub fn read_all(conn: &Connection, database: &str) -> Result<Vec<Self>> {
        let mut statement = conn.prepare(&format!(
            "SELECT type, name, tbl_name, ifnull(rootpage, 0), sql FROM {}.sqlite_master",
            quote(database)
        ))?;
        statement.query_map([], Self::read)?.collect()
    }

    pub fn is_ordinary_table(&self) -> bool {
        matches!(self.kind, Kind::Rowid | Kind::WithoutRowid)
    }

    pub(super) fn is_strict(&self) -> bool {
        has_table_option(self.sql.as_bytes(), "STRICT")
    }

    pub fn is_table(&self) -> bool {
        self.is_ordinary_table() || self.kind == Kind::Virtual
    }
}

impl Listing {
    pub fn new(database: Name, definitions: Vec<Definition>) -> Self {
        let (triggers, objects): (Vec<_>, Vec<_>) =
            (definitions.into_iter()).partition(|it| it.kind == Kind::Trigger);
        let objects = objects.into_iter().map(|it| (it.name.clone(), it));
        Self {
            database,
            objects: objects.collect(),
            triggers,
        }
    }

    /// Unlike `PRAGMA table_list`, this compiles no view and touches no other database.
    pub fn read(conn: &Connection, database: &str) -> Result<Self> {
        Definition::read_all(conn, database).map(|all| Self::new(database.into(), all))
    }

    pub fn get(&self, name: &Name) -> Option<&Definition> {
        self.objects.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Definition> {
        self.objects.values()
    }

    pub fn name_of(&self, table: &str) -> Arc<TableName> {
        Arc::new(TableName::new(&self.database, table))
    }

    pub fn views(&self) -> impl Iterator<Item = Name> {
        let views = self.iter().filter(|it| it.kind == Kind::View);
        views.map(|it| it.name.clone())
    }

    /// Whether users see this object: it is a table, but neither a shadow table nor one of SQLite's
    /// own.
    pub fn is_reported(&self, definition: &Definition) -> bool {
        let is_shadow = self.certain_owner(&definition.name).is_some();
        definition.is_table() && !is_shadow && !self.name_of(&definition.name).is_internal()
    }

    /// The tables that users see, in the order of their names.
    pub fn reported_tables(&self) -> Vec<Arc<TableName>> {
        let reported = self.iter().filter(|it| self.is_reported(it));
        let mut tables: Vec<_> = reported.map(|it| self.name_of(&it.name)).collect();
        tables.sort_by(|a, b| a.table().cmp(b.table()));
        tables
    }

    /// The virtual table under whose name alone the changes of a shadow table are reported.
    pub fn certain_owner(&self, table: &str) -> Option<Arc<TableName>> {
        self.owner(table)
            .filter(|it| it.is_certain)
            .map(|it| it.table)
    }

    /// Like [`owner`](Self::owner), but a module that is not SQLite's own may also have suffixes
    /// with underscores in them, as sqlite-vec does.
    #[cfg(feature = "store")]
    pub fn may_be_shadow(&self, table: &str) -> bool {
        let mut cuts = table.match_indices('_').map(|(at, _)| &table[..=at]);
        self.owner(table).is_some() || cuts.any(|it| self.owner(it).is_some())
    }

    /// A shadow table is named after its owner, but only the owner's module knows the suffixes.
    pub fn owner(&self, table: &str) -> Option<Owner> {
        let (prefix, suffix) = split_shadow_name(table)?;
        let owner = self
            .get(&prefix.into())
            .filter(|it| it.kind == Kind::Virtual)?;
        let suffixes = shadow_suffixes(owner.sql.as_bytes());
        let may_own =
            suffixes.is_none_or(|all| all.iter().any(|it| it.eq_ignore_ascii_case(suffix)));
        may_own.then(|| Owner {
            table: self.name_of(&owner.name),
            is_certain: suffixes.is_some(),
        })
    }
}

/// The owner and the suffix that a table's name would mean if it were a shadow table.
pub(crate) fn split_shadow_name(table: &str) -> Option<(&str, &str)> {
    table.rsplit_once('_')
}

/// How the module of a CREATE VIRTUAL TABLE ends the names of the tables in which it stores its
/// data, if it is one of SQLite's own.
fn shadow_suffixes(sql: &[u8]) -> Option<&'static [&'static str]> {
    match &*module_of(sql)?.to_ascii_lowercase() {
        "fts3" | "fts4" => Some(&["content", "docsize", "segdir", "segments", "stat"]),
        "fts5" => Some(&["config", "content", "data", "docsize", "idx"]),
        "geopoly" | "rtree" | "rtree_i32" => Some(&["node", "parent", "rowid"]),
        "dbstat" | "fts3tokenize" | "fts4aux" | "fts5vocab" => Some(&[]),
        _ => None,
    }
}

/// SQLCipher answers this pragma with text.
pub(crate) fn page_size(conn: &Connection, database: &str) -> Result<u32> {
    conn.pragma_query_value(Some(database), "page_size", |row| {
        let from_text = row.get_ref(0)?.as_str().ok().and_then(|it| it.parse().ok());
        from_text.map_or_else(|| row.get(0), Ok)
    })
}
