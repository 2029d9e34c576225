//! What the triggers of a tracked table must know about it.

use rusqlite::{Connection, OptionalExtension, Row};

use crate::error::{Error, Result};
use crate::sqlite::{ROWID_NAMES, index_parts, quote};
use crate::store::tracker::not_ordinary;

pub(super) struct Shape {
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

pub(super) struct Column {
    pub name: String,
    pub is_generated: bool,
    /// The literal that REPLACE puts in place of a NULL.
    pub fallback: Option<String>,
}

pub(super) struct UniqueKey {
    pub terms: Vec<Term>,
    /// The WHERE of a partial index.
    pub condition: Option<String>,
    /// The name of an index that can be dropped, and its rowid in the schema.
    pub droppable: Option<(String, i64)>,
}

pub(super) struct Term {
    /// A quoted name or an expression.
    pub sql: String,
    /// Its position, if it is a column.
    pub column: Option<usize>,
    pub collation: String,
}

impl Shape {
    /// Gives `None` if there is no such table.
    pub fn read(conn: &Connection, table: &str) -> Result<Option<Self>> {
        let sql = "SELECT name, type, wr FROM pragma_table_list(?) WHERE schema = 'main'";
        let listed = conn
            .query_row(sql, [table], |row| row.try_into())
            .optional()?;
        let Some((name, kind, is_without_rowid)): Option<(String, String, bool)> = listed else {
            return Ok(None);
        };
        if kind != "table" || is_reserved(&name) {
            return Err(not_ordinary(&name));
        }
        let sql = "SELECT name, hidden > 0, iif(\"notnull\", dflt_value, NULL) \
                   FROM pragma_table_xinfo(?, 'main')";
        let is_literal =
            |it: &String| it.starts_with(|c: char| c.is_ascii_digit() || "'-+".contains(c));
        let columns = rows(conn, sql, &name, |row| {
            Ok(Column {
                name: row.get(0)?,
                is_generated: row.get(1)?,
                fallback: row.get::<_, Option<String>>(2)?.filter(is_literal),
            })
        })?;
        let sql = "SELECT name FROM pragma_table_xinfo(?, 'main') WHERE pk > 0 ORDER BY pk";
        let mut shape = Self {
            primary_key: rows(conn, sql, &name, |row| row.get(0))?,
            name,
            columns,
            has_rowid_alias: false,
            identity: Vec::new(),
            unique_keys: Vec::new(),
        };
        shape.read_keys(conn, is_without_rowid)?;
        Ok(Some(shape))
    }

    fn read_keys(&mut self, conn: &Connection, is_without_rowid: bool) -> Result<()> {
        let sql = "SELECT list.name, origin = 'pk', ifnull(sql, ''), iif(sql IS NULL, NULL, it.rowid) \
                   FROM pragma_index_list(?, 'main') list LEFT JOIN main.sqlite_master it USING (name) WHERE \"unique\" ORDER BY 1";
        let indexes: Vec<(String, bool, String, Option<i64>)> =
            rows(conn, sql, &self.name, |row| row.try_into())?;
        self.has_rowid_alias = self.primary_key.len() == 1 && !indexes.iter().any(|it| it.1);
        for (index, is_primary, definition, place) in indexes {
            let (expressions, condition) = index_parts(&definition);
            let sql = "SELECT seqno, cid, name, coll FROM pragma_index_xinfo(?, 'main') WHERE key";
            let terms = rows(conn, sql, &index, |row| {
                let expression = expressions.get(row.get::<_, u16>(0)? as usize);
                let column: Option<String> = row.get(2)?;
                Ok(Term {
                    sql: column
                        .as_deref()
                        .map(quote)
                        .or(expression.cloned())
                        .unwrap_or_default(),
                    column: row.get::<_, i32>(1)?.try_into().ok(),
                    collation: quote(&row.get::<_, String>(3)?),
                })
            })?;
            match is_primary && is_without_rowid {
                true => self.identity = terms,
                false => self.unique_keys.push(UniqueKey {
                    terms,
                    condition,
                    droppable: place.map(|it| (index, it)),
                }),
            }
        }
        if !is_without_rowid {
            let is_free = |alias: &&str| !self.has_column(alias);
            let rowid = ROWID_NAMES.into_iter().find(is_free);
            let problem = "its columns take all three names of the rowid";
            self.identity = vec![Term {
                sql: rowid.ok_or(Error::invalid("table", problem))?.to_owned(),
                column: None,
                collation: "BINARY".to_owned(),
            }];
        }
        Ok(())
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
        self.columns
            .iter()
            .any(|it| it.name.eq_ignore_ascii_case(name))
    }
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
