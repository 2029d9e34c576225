//! What the analysis needs to know of a connection's tables, views, functions and collations.

use std::collections::HashMap;

use rusqlite::{Connection, OptionalExtension, Result, Row};

use crate::change::{Name, TableName};
use crate::sqlite::{Affinity, Definition, Kind, ROWID_NAMES, Tokens, VIRTUAL_COLUMN, pragma};

/// SQLite marks these as deterministic, although they may read the clock.
const FUNCTIONS_OF_TIME: [&str; 10] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "date",
    "datetime",
    "julianday",
    "strftime",
    "time",
    "timediff",
    "unixepoch",
];

pub(in crate::live) struct Catalog {
    functions: HashMap<Name, Vec<Function>>,
    /// Programs replace NOCASE with one that knows Unicode.
    is_nocase_plain: bool,
    /// The databases whose changed rows can be read from a WAL.
    logged: Vec<Name>,
}

struct Function {
    /// `None` for any number.
    arguments: Option<usize>,
    is_scalar: bool,
    is_deterministic: bool,
}

pub(super) enum Object {
    Table(Stored),
    View {
        database: Name,
        sql: String,
        columns: Vec<Name>,
    },
    /// Its rows are out of our sight.
    Other,
}

/// An ordinary table.
pub(super) struct Stored {
    pub name: TableName,
    /// A rowid that has no alias comes last.
    pub columns: Vec<Column>,
    pub declared_columns: usize,
    pub rowid: Option<usize>,
    pub unique_keys: Vec<Vec<usize>>,
}

pub(super) struct Column {
    pub name: Name,
    pub collation: Name,
    pub is_numeric: bool,
    /// Its values are stored, and compare in one of SQLite's own ways.
    pub can_be_key: bool,
    pub leads_an_index: bool,
}

impl Catalog {
    pub fn read(conn: &Connection, logged: Vec<Name>) -> Result<Self> {
        let mut functions = HashMap::<Name, Vec<_>>::new();
        conn.pragma_query(None, "function_list", |row| {
            let flags: i32 = row.get("flags")?;
            functions
                .entry(name_in(row, "name")?)
                .or_default()
                .push(Function {
                    arguments: row.get::<_, i64>("narg")?.try_into().ok(),
                    is_scalar: name_in(row, "type")?.is("s"),
                    is_deterministic: flags & rusqlite::ffi::SQLITE_DETERMINISTIC != 0,
                });
            Ok(())
        })?;
        let probe = "SELECT NOT ('é' COLLATE NOCASE IN ('É', 'e') OR 'ß' COLLATE NOCASE = 'ss')";
        let is_nocase_plain = conn.query_row(probe, [], |row| row.get(0))?;
        Ok(Self {
            functions,
            is_nocase_plain,
            logged,
        })
    }

    pub(super) fn is_logged(&self, table: &TableName) -> bool {
        self.logged.iter().any(|it| it.is(table.database()))
    }

    pub(super) fn is_plain_collation(&self, name: &Name) -> bool {
        name.is("BINARY") || name.is("RTRIM") || (name.is("NOCASE") && self.is_nocase_plain)
    }

    pub(super) fn is_scalar(&self, function: &Name, arguments: usize) -> bool {
        self.holds_for(function, arguments, |it| it.is_scalar)
    }

    pub(super) fn is_deterministic(&self, function: &Name, arguments: usize) -> bool {
        !FUNCTIONS_OF_TIME.iter().any(|it| function.is(it))
            && self.holds_for(function, arguments, |it| {
                it.is_scalar && it.is_deterministic
            })
    }

    /// Whether `test` holds for each function that the call could mean.
    fn holds_for(
        &self,
        function: &Name,
        arguments: usize,
        test: impl Fn(&Function) -> bool,
    ) -> bool {
        let all = self.functions.get(function).into_iter().flatten();
        let mut meant = all
            .filter(|it| it.arguments.is_none_or(|it| it == arguments))
            .peekable();
        meant.peek().is_some() && meant.all(test)
    }

    /// Searches as SQLite does: `temp`, `main`, and then what is attached.
    pub(super) fn find(
        &self,
        conn: &Connection,
        database: Option<&Name>,
        name: &Name,
    ) -> Result<Object> {
        let order = [1, 0]
            .into_iter()
            .chain(2..)
            .map_while(|index| conn.db_name(index).ok());
        for candidate in order.filter(|it| database.is_none_or(|wanted| wanted.is(it))) {
            let sql = Definition::query(&candidate)
                + " WHERE name = ?1 COLLATE NOCASE AND type IN ('table', 'view')";
            let Some(definition) = conn
                .query_row(&sql, [&**name], Definition::read)
                .optional()?
            else {
                continue;
            };
            let table = TableName::new(&candidate, &definition.name);
            return Ok(match definition.kind {
                Kind::View => Object::View {
                    columns: pragma(conn, &candidate, "table_xinfo", name, |row| {
                        name_in(row, "name")
                    })?,
                    database: (*candidate).into(),
                    sql: definition.sql,
                },
                Kind::Rowid | Kind::WithoutRowid if candidate != "temp" && !table.is_internal() => {
                    Object::Table(self.describe(conn, table, &definition)?)
                }
                _ => Object::Other,
            });
        }
        Ok(Object::Other)
    }

    fn describe(
        &self,
        conn: &Connection,
        name: TableName,
        definition: &Definition,
    ) -> Result<Stored> {
        let (database, table) = (name.database(), name.table());
        let mut primary_key = Vec::new();
        let columns = pragma(conn, database, "table_xinfo", table, |row| {
            let name = name_in(row, "name")?;
            let (_, collation, ..) = conn.column_metadata(Some(database), table, &name)?;
            let collation = Name::from(&*collation.unwrap_or_default().to_string_lossy());
            if row.get("pk")? {
                primary_key.push(row.get::<_, u32>("cid")? as usize);
            }
            let affinity = Affinity::of(&name_in(row, "type")?, definition);
            Ok(Column {
                is_numeric: matches!(affinity, Affinity::Numeric | Affinity::Real),
                can_be_key: row.get::<_, i64>("hidden")? != VIRTUAL_COLUMN
                    && self.is_plain_collation(&collation),
                leads_an_index: false,
                name,
                collation,
            })
        })?;
        let mut stored = Stored {
            name: name.clone(),
            declared_columns: columns.len(),
            columns,
            rowid: None,
            unique_keys: Vec::new(),
        };
        pragma(conn, database, "index_list", table, |index| {
            // A primary key has an index of its own unless it is the rowid.
            if name_in(index, "origin")?.is("pk") {
                primary_key.clear();
            }
            let id = |row: &Row<'_>| Ok(usize::try_from(row.get::<_, i64>("cid")?).ok());
            let ids = pragma(conn, database, "index_info", &name_in(index, "name")?, id)?;
            if !index.get::<_, bool>("partial")? {
                stored.add_index(&ids, index.get("unique")?);
            }
            Ok(())
        })?;
        if definition.kind == Kind::Rowid {
            stored.add_rowid(primary_key.first().copied());
        }
        Ok(stored)
    }
}

impl Stored {
    /// `None` is a term that is an expression.
    fn add_index(&mut self, terms: &[Option<usize>], is_unique: bool) {
        if let Some(&Some(first)) = terms.first() {
            self.columns[first].leads_an_index = true;
        }
        let columns = terms.iter().copied().collect::<Option<_>>();
        self.unique_keys.extend(columns.filter(|_| is_unique));
    }

    fn add_rowid(&mut self, alias: Option<usize>) {
        let is_free = |name: &&str| !self.columns.iter().any(|it| it.name.is(name));
        self.rowid = alias;
        if let (None, Some(name)) = (alias, ROWID_NAMES.into_iter().find(is_free)) {
            self.rowid = Some(self.columns.len());
            self.columns.push(Column {
                name: name.into(),
                collation: "BINARY".into(),
                is_numeric: true,
                can_be_key: true,
                leads_an_index: false,
            });
        }
        self.add_index(&[self.rowid], true);
    }
}

fn name_in(row: &Row<'_>, column: &str) -> Result<Name> {
    Ok(row.get_ref(column)?.as_str()?.into())
}

/// An identifier without its quotes.
pub(super) fn name(spelling: &str) -> Name {
    let token = Tokens(spelling.as_bytes()).next();
    token
        .and_then(|it| it.name())
        .unwrap_or_else(|| spelling.into())
}
