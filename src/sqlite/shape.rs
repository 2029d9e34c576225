//! The columns and indexes of one table, as SQLite has understood its definition.

use std::ffi::CString;

use rusqlite::{Connection, Result, Row};

use super::affinity::Affinity;
use super::listing::{Definition, Kind, Listing};
use super::tokens::{Token, Tokens, index_parts, quote};
use crate::change::Name;

#[cfg_attr(not(feature = "store"), allow(dead_code))]
pub(crate) struct TableShape {
    pub kind: Kind,
    /// In the order of their declaration. Everything else refers to a column by its place here.
    pub columns: Vec<Column>,
    /// Empty if none is declared.
    pub primary_key: Vec<usize>,
    pub rowid_alias: Option<usize>,
    /// In a table without rowids, the primary key's index is the table itself.
    pub indexes: Vec<Index>,
    /// A column's name is not UTF-8, so SQL that we write cannot name it.
    pub has_garbled_name: bool,
}

#[cfg_attr(not(all(feature = "narrowing", feature = "store")), allow(dead_code))]
pub(crate) struct Column {
    pub name: Name,
    pub affinity: Affinity,
    pub collation: Name,
    pub is_generated: bool,
    /// False for a generated column that is computed whenever it is read.
    pub is_stored: bool,
    pub is_not_null: bool,
    /// The SQL of its default, without any outer parentheses.
    pub default: Option<String>,
}

#[cfg_attr(not(feature = "store"), allow(dead_code))]
pub(crate) struct Index {
    pub name: Name,
    pub is_unique: bool,
    pub is_primary_key: bool,
    pub is_partial: bool,
    /// The WHERE of a partial index.
    pub condition: Option<String>,
    /// It is empty only if the index's name is not UTF-8.
    pub terms: Vec<Term>,
    /// The columns that follow the terms in each entry. The rowid is not among them.
    pub other_columns: Vec<usize>,
}

#[cfg_attr(not(feature = "store"), allow(dead_code))]
#[derive(Clone)]
pub(crate) struct Term {
    /// `None` for an expression.
    pub column: Option<usize>,
    /// The column's quoted name, or the expression.
    pub sql: String,
    /// As it would follow COLLATE.
    pub collation: String,
}

impl TableShape {
    /// Reads an ordinary table of the listing. The cost does not grow with the number of tables.
    pub fn read(conn: &Connection, listing: &Listing, table: &Definition) -> Result<Self> {
        let database = &*listing.database;
        let (mut key, mut has_garbled_name) = (Vec::new(), false);
        let is_strict = table.is_strict();
        let columns = pragma(conn, database, "table_xinfo", &table.name, |row| {
            if let place @ 1.. = row.get::<_, u32>("pk")? {
                key.push((place, row.get::<_, u32>("cid")? as usize));
            }
            has_garbled_name |= row.get_ref("name")?.as_str().is_err();
            Column::read(conn, [database, &table.name], is_strict, row)
        })?;
        key.sort_unstable();
        let primary_key = Vec::from_iter(key.into_iter().map(|(_, column)| column));
        let indexes = pragma(conn, database, "index_list", &table.name, |row| {
            Index::read(conn, listing, row)
        })?;
        // A primary key has an index of its own unless it is the rowid.
        let is_rowid = !indexes.iter().any(|it| it.is_primary_key);
        Ok(Self {
            kind: table.kind,
            rowid_alias: primary_key.first().copied().filter(|_| is_rowid),
            columns,
            primary_key,
            indexes,
            has_garbled_name,
        })
    }

    /// The index that holds the rows of a table without rowids.
    pub fn clustered_index(&self) -> Option<&Index> {
        let primary = self.indexes.iter().find(|it| it.is_primary_key);
        primary.filter(|_| self.kind == Kind::WithoutRowid)
    }

    /// The column in each field of the table's records. The rowid's alias has a field, which is NULL.
    pub fn record_fields(&self) -> Vec<usize> {
        match self.clustered_index() {
            Some(index) => index.fields().flatten().collect(),
            None => {
                Vec::from_iter((0..self.columns.len()).filter(|&it| self.columns[it].is_stored))
            }
        }
    }

    /// The name of a column that statements set. Any other value may depend on any column.
    pub fn plain_name(&self, column: Option<usize>) -> Option<Name> {
        let column = self.columns.get(column?)?;
        (!column.is_generated).then(|| column.name.clone())
    }

    /// The columns on which the first `fields` of an index's entries depend, if they are known.
    pub fn inputs(&self, index: &Index, fields: usize) -> Option<Vec<Name>> {
        let names = index.fields().take(fields).map(|it| self.plain_name(it));
        Option::from_iter(names).filter(|_| !index.is_partial && !index.terms.is_empty())
    }

    /// The columns that decide which entries an index has, and in what order. A word of its
    /// expressions or its WHERE counts if a column has that name. `None` if its text is not known.
    pub fn columns_behind(&self, index: &Index) -> Option<Vec<usize>> {
        let mut columns = Vec::from_iter(index.fields().flatten());
        let expressions = index.terms.iter().filter(|it| it.column.is_none());
        let condition = (index.is_partial).then(|| index.condition.as_deref().unwrap_or_default());
        for sql in expressions.map(|it| &*it.sql).chain(condition) {
            if sql.is_empty() || self.has_garbled_name {
                return None;
            }
            for word in Tokens(sql.as_bytes()).filter_map(Token::name) {
                let named = self.columns.iter().position(|it| it.name == word);
                columns.extend(named.filter(|it| !columns.contains(it)));
            }
        }
        (!index.terms.is_empty()).then_some(columns)
    }

    /// The first name of the rowid that no column has taken.
    #[cfg(any(feature = "narrowing", feature = "store"))]
    pub fn rowid_name(&self) -> Option<&'static str> {
        let is_free = |name: &&str| !self.columns.iter().any(|it| it.name.is(name));
        super::ROWID_NAMES.into_iter().find(is_free)
    }
}

impl Column {
    fn read(conn: &Connection, table: [&str; 2], is_strict: bool, row: &Row<'_>) -> Result<Self> {
        /// What the pragma calls a generated column that is not stored.
        const VIRTUAL: i64 = 2;
        // The pragma shows an empty type, as in `x ""`, like none at all, but their affinities differ.
        let (database, table) = (CString::new(table[0])?, CString::new(table[1])?);
        let name = CString::new(row.get_ref("name")?.as_bytes()?)?;
        let (declared_type, collation, is_not_null, ..) =
            conn.column_metadata(Some(&*database), &*table, &*name)?;
        let declared_type = declared_type.as_ref().map(|it| it.to_string_lossy());
        let hidden: i64 = row.get("hidden")?;
        Ok(Self {
            name: Name::lossy(name.as_bytes()),
            affinity: Affinity::of(declared_type.as_deref(), is_strict),
            collation: Name::lossy(collation.unwrap_or_default().to_bytes()),
            is_generated: hidden != 0,
            is_stored: hidden != VIRTUAL,
            is_not_null,
            default: (row.get_ref("dflt_value")?.as_bytes_or_null()?)
                .map(|it| String::from_utf8_lossy(it).into_owned()),
        })
    }
}

impl Index {
    /// The column in each field of its entries, or `None` for an expression.
    fn fields(&self) -> impl Iterator<Item = Option<usize>> {
        let terms = self.terms.iter().map(|it| it.column);
        terms.chain(self.other_columns.iter().copied().map(Some))
    }

    fn read(conn: &Connection, listing: &Listing, row: &Row<'_>) -> Result<Self> {
        let name = name_in(row, "name")?;
        let (expressions, condition) = index_parts(listing.get(&name).map_or("", |it| &it.sql));
        let (mut terms, mut other_columns) = (Vec::new(), Vec::new());
        pragma(conn, &listing.database, "index_xinfo", &name, |field| {
            let column = usize::try_from(field.get::<_, i64>("cid")?).ok();
            if !field.get::<_, bool>("key")? {
                other_columns.extend(column);
                return Ok(());
            }
            let sql = match column {
                Some(_) => quote(&name_in(field, "name")?),
                None => expressions.get(terms.len()).cloned().unwrap_or_default(),
            };
            let collation = quote(&name_in(field, "coll")?);
            terms.push(Term {
                column,
                sql,
                collation,
            });
            Ok(())
        })?;
        Ok(Self {
            name,
            is_unique: row.get("unique")?,
            is_primary_key: name_in(row, "origin")?.is("pk"),
            is_partial: row.get("partial")?,
            condition,
            terms,
            other_columns,
        })
    }
}

/// The rows of a pragma that describes one object of a database.
pub(crate) fn pragma<T>(
    conn: &Connection,
    database: &str,
    pragma: &str,
    object: &str,
    read: impl FnMut(&Row<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let (database, object) = (quote(database), quote(object));
    let mut statement = conn.prepare(&format!("PRAGMA {database}.{pragma}({object})"))?;
    statement.query_map([], read)?.collect()
}

fn name_in(row: &Row<'_>, column: &str) -> Result<Name> {
    Ok(Name::lossy(row.get_ref(column)?.as_bytes()?))
}
