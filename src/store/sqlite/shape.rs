//! What the triggers of a tracked table must know about it.

use rusqlite::{Connection, Row};

use crate::change::TableName;
use crate::error::{Error, Result};
use crate::sqlite::{Column, Kind, Listing, TableShape, Term};
use crate::store::tracker::not_ordinary;

pub(super) struct TrackedShape {
    /// As its CREATE TABLE spells it.
    pub name: String,
    pub columns: Vec<Column>,
    /// Empty if none is declared.
    pub primary_key: Vec<String>,
    /// The primary key is the rowid, and so always an integer.
    pub has_rowid_alias: bool,
    /// What tells rows apart: the rowid, or the primary key of a table without one.
    pub identity: Vec<Term>,
    /// The unique keys other than the identity.
    pub unique_keys: Vec<UniqueKey>,
}

pub(super) struct UniqueKey {
    pub terms: Vec<Term>,
    /// The WHERE of a partial index.
    pub condition: Option<String>,
    /// The name of an index that can be dropped, and its rowid in the schema.
    pub droppable: Option<(String, i64)>,
}

impl TrackedShape {
    /// Gives `None` if there is no such table.
    pub fn read(conn: &Connection, table: &str) -> Result<Option<Self>> {
        if TableName::unqualified(table).is_schema() {
            return Err(not_ordinary(table));
        }
        let listing = Listing::read_around(conn, "main", table)?;
        let Some(table) = listing
            .get(&table.into())
            .filter(|it| it.kind != Kind::Index)
        else {
            return Ok(None);
        };
        let name = &*table.name;
        if !table.is_ordinary_table() || listing.certain_owner(name).is_some() || is_reserved(name)
        {
            return Err(not_ordinary(name));
        }
        let shape = TableShape::read(conn, &listing, table)?;
        if shape.has_garbled_name {
            return Err(Error::invalid("table", "the name of a column is not UTF-8"));
        }
        let primary_key = shape.primary_key.iter().map(|&it| &shape.columns[it].name);
        Ok(Some(Self {
            name: name.to_owned(),
            primary_key: primary_key.map(|it| it.to_string()).collect(),
            has_rowid_alias: shape.rowid_alias.is_some(),
            identity: identity(&shape)?,
            unique_keys: unique_keys(conn, name, &shape)?,
            columns: shape.columns,
        }))
    }

    /// Those of the names that no column has.
    pub fn missing(&self, names: &[String]) -> Vec<String> {
        names
            .iter()
            .filter(|it| !self.has_column(it))
            .cloned()
            .collect()
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.columns.iter().any(|it| it.name.is(name))
    }
}

fn identity(shape: &TableShape) -> Result<Vec<Term>> {
    if let Some(index) = shape.clustered_index() {
        return Ok(index.terms.clone());
    }
    let problem = "its columns take all three names of the rowid";
    Ok(vec![Term {
        sql: shape
            .rowid_name()
            .ok_or(Error::invalid("table", problem))?
            .to_owned(),
        column: None,
        collation: "BINARY".to_owned(),
    }])
}

/// SQLite orders them by name, because the text of the triggers is a stored format.
fn unique_keys(conn: &Connection, table: &str, shape: &TableShape) -> Result<Vec<UniqueKey>> {
    let sql = "SELECT name, iif(sql IS NULL, NULL, rowid) FROM main.sqlite_master \
               WHERE type = 'index' AND tbl_name = ? COLLATE NOCASE ORDER BY name";
    let listed: Vec<(String, Option<i64>)> = rows(conn, sql, table, |row| row.try_into())?;
    let keys = listed.into_iter().filter_map(|(name, place)| {
        let index = shape
            .indexes
            .iter()
            .find(|it| it.is_unique && it.name.is(&name))?;
        Some(UniqueKey {
            terms: index.terms.clone(),
            condition: index.condition.clone(),
            droppable: place.map(|it| (name, it)),
        })
    });
    Ok(keys.collect())
}

pub(super) fn is_reserved(table: &str) -> bool {
    let table = table.to_ascii_lowercase();
    table.starts_with("rowwatch_") || table.starts_with("sqlite_")
}

pub(super) fn rows<T>(
    conn: &Connection,
    sql: &str,
    argument: &str,
    read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    conn.prepare(sql)?.query_map([argument], read)?.collect()
}
