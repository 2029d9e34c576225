//! What the triggers of a tracked table must know about it.

use rusqlite::Connection;

use super::catalog::Catalog;
use crate::change::TableName;
use crate::error::{Error, Result};
use crate::sqlite::{Column, Kind, TableShape, Term};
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
    pub fn read(conn: &Connection, catalog: &Catalog, table: &str) -> Result<Option<Self>> {
        if TableName::unqualified(table).is_schema() {
            return Err(not_ordinary(table));
        }
        let listing = &catalog.listing;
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
        let shape = TableShape::read(conn, listing, table)?;
        if shape.has_garbled_name {
            return Err(Error::invalid("table", "the name of a column is not UTF-8"));
        }
        let primary_key = shape.primary_key.iter().map(|&it| &shape.columns[it].name);
        Ok(Some(Self {
            name: name.to_owned(),
            primary_key: primary_key.map(|it| it.to_string()).collect(),
            has_rowid_alias: shape.rowid_alias.is_some(),
            identity: identity(&shape)?,
            unique_keys: unique_keys(catalog, name, &shape),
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

/// They are in the order of their names, because the text of the triggers is a stored format.
fn unique_keys(catalog: &Catalog, table: &str, shape: &TableShape) -> Vec<UniqueKey> {
    let mut listed = Vec::from_iter(
        catalog
            .dependents(table)
            .iter()
            .filter(|it| it.definition.kind == Kind::Index),
    );
    listed.sort_by_key(|it| &*it.definition.name);
    let keys = listed.into_iter().filter_map(|it| {
        let (name, is_declared) = (&it.definition.name, !it.definition.sql.is_empty());
        let index = shape
            .indexes
            .iter()
            .find(|it| it.is_unique && it.name == *name)?;
        Some(UniqueKey {
            terms: index.terms.clone(),
            condition: index.condition.clone(),
            droppable: is_declared.then(|| (name.to_string(), it.place)),
        })
    });
    keys.collect()
}

pub(super) fn is_reserved(table: &str) -> bool {
    let table = table.to_ascii_lowercase();
    table.starts_with("rowwatch_") || table.starts_with("sqlite_")
}
