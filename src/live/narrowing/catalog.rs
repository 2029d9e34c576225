//! What the analysis needs to know of a connection's tables, views, functions and collations.

use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::{Connection, Result, Row, StatementStatus};
use sqlite3_parser::ast::LikeOperator;

use super::order::Order;
use crate::change::{Name, TableName};
use crate::live::dependency::WhyWhole;
use crate::live::layout::Layout;
use crate::sqlite::{Affinity, Kind, TableShape, Tokens, pragma};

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

pub(super) struct Catalog {
    /// In SQLite's order: `main`, `temp`, and then what is attached.
    layouts: Arc<[Layout]>,
    functions: HashMap<Name, Vec<Function>>,
    /// Programs replace NOCASE with one that knows Unicode.
    is_nocase_plain: bool,
    /// Whether BINARY and NOCASE sort texts as SQLite's own do.
    are_orders_plain: bool,
    /// Whether LIKE, LIKE with ESCAPE, and GLOB are SQLite's own.
    are_patterns_plain: [bool; 3],
    pub is_utf8: bool,
    /// The databases whose changed rows can be read from a WAL.
    logged: Vec<Name>,
}

struct Function {
    /// `None` for any number.
    arguments: Option<usize>,
    is_scalar: bool,
    is_deterministic: bool,
    is_built_in: bool,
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
    pub affinity: Affinity,
    /// Why it cannot be a key: its values are not stored, or do not compare in one of SQLite's ways.
    pub hindrance: Option<WhyWhole>,
    pub leads_an_index: bool,
}

impl Catalog {
    pub fn read(conn: &Connection, layouts: Arc<[Layout]>, logged: Vec<Name>) -> Result<Self> {
        let mut functions = HashMap::<Name, Vec<_>>::new();
        conn.pragma_query(None, "function_list", |row| {
            let flags: i32 = row.get("flags")?;
            functions
                .entry(name_in(row, "name")?)
                .or_default()
                .push(Function {
                    arguments: row.get::<_, i64>("narg")?.try_into().ok(),
                    is_built_in: row.get("builtin")?,
                    is_scalar: name_in(row, "type")?.is("s"),
                    is_deterministic: flags & rusqlite::ffi::SQLITE_DETERMINISTIC != 0,
                });
            Ok(())
        })?;
        let probe = "SELECT NOT ('é' COLLATE NOCASE IN ('É', 'e') OR 'ß' COLLATE NOCASE = 'ss')";
        let is_nocase_plain = conn.query_row(probe, [], |row| row.get(0))?;
        let probe = "SELECT 'B' < 'a' AND 'a10' < 'a9' AND 'z' < 'é' AND 'a10' < 'A9' COLLATE NOCASE
                     AND '_' < 'A' COLLATE NOCASE AND '9' < ':' COLLATE NOCASE AND 'z' < 'é' COLLATE NOCASE";
        let encoding: String = conn.pragma_query_value(None, "encoding", |row| row.get(0))?;
        let mut catalog = Self {
            layouts,
            functions,
            is_nocase_plain,
            are_orders_plain: conn.query_row(probe, [], |row| row.get(0))?,
            are_patterns_plain: [false; 3],
            is_utf8: encoding == "UTF-8",
            logged,
        };
        let patterns = [
            ("like", 2, "LIKE ?"),
            ("like", 3, "LIKE ? ESCAPE '/'"),
            ("glob", 2, "GLOB ?"),
        ];
        catalog.are_patterns_plain = patterns.map(|(function, arguments, test)| {
            catalog.is_built_in(&function.into(), arguments)
                || is_planned_by_prefix(conn, test).unwrap_or(false)
        });
        Ok(catalog)
    }

    pub(super) fn order(&self, collation: &Name) -> Order {
        match self.is_utf8 && self.are_orders_plain {
            true if collation.is("BINARY") => Order::Binary,
            true if collation.is("NOCASE") => Order::NoCase,
            _ => Order::Unknown,
        }
    }

    pub(super) fn matches_as_sqlite(&self, operator: LikeOperator, has_escape: bool) -> bool {
        match operator {
            LikeOperator::Like => self.are_patterns_plain[usize::from(has_escape)],
            LikeOperator::Glob => self.are_patterns_plain[2] && !has_escape,
            LikeOperator::Match | LikeOperator::Regexp => false,
        }
    }

    pub(super) fn is_built_in(&self, function: &Name, arguments: usize) -> bool {
        self.holds_for(function, arguments, |it| it.is_built_in)
    }

    /// Whether any schema has something of this name, which would hide a table-valued function.
    pub(super) fn is_taken(&self, name: &Name) -> bool {
        self.layouts.iter().any(|it| it.listing.get(name).is_some())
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
        let order = [1, 0].into_iter().chain(2..);
        let layouts = order.map_while(|index| self.layouts.get(index));
        let found = layouts
            .filter(|it| database.is_none_or(|wanted| *wanted == it.listing.database))
            .filter_map(|it| Some((it, it.listing.get(name)?)))
            .find(|(_, it)| it.kind != Kind::Index);
        let Some((layout, definition)) = found else {
            return Ok(Object::Other);
        };
        let database = &layout.listing.database;
        let table = TableName::new(database, &definition.name);
        Ok(if definition.kind == Kind::View {
            Object::View {
                columns: pragma(conn, database, "table_xinfo", name, |row| {
                    name_in(row, "name")
                })?,
                database: database.clone(),
                sql: definition.sql.clone(),
            }
        } else if definition.is_ordinary_table() && !database.is("temp") && !table.is_internal() {
            Object::Table(self.describe(table, &*layout.shape(conn, definition)?)?)
        } else {
            Object::Other
        })
    }

    fn describe(&self, name: TableName, shape: &TableShape) -> Result<Stored> {
        if shape.has_garbled_name {
            return Err(rusqlite::Error::InvalidColumnName(name.table().into()));
        }
        let columns = shape.columns.iter().map(|it| Column {
            name: it.name.clone(),
            collation: it.collation.clone(),
            affinity: it.affinity,
            hindrance: (!it.is_stored)
                .then_some(WhyWhole::GeneratedColumn)
                .or((!self.is_plain_collation(&it.collation)).then_some(WhyWhole::Collation)),
            leads_an_index: false,
        });
        let mut stored = Stored {
            name,
            columns: columns.collect(),
            declared_columns: shape.columns.len(),
            rowid: None,
            unique_keys: Vec::new(),
        };
        for index in shape
            .indexes
            .iter()
            .filter(|it| !it.is_partial && !it.terms.is_empty())
        {
            let terms = Vec::from_iter(index.terms.iter().map(|it| it.column));
            stored.add_index(&terms, index.is_unique);
        }
        if shape.kind == Kind::Rowid {
            stored.add_rowid(shape);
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

    fn add_rowid(&mut self, shape: &TableShape) {
        self.rowid = shape.rowid_alias;
        if let (None, Some(name)) = (self.rowid, shape.rowid_name()) {
            self.rowid = Some(self.columns.len());
            self.columns.push(Column {
                name: name.into(),
                collation: "BINARY".into(),
                affinity: Affinity::Numeric,
                hindrance: None,
                leads_an_index: false,
            });
        }
        self.add_index(&[self.rowid], true);
    }
}

/// `PRAGMA case_sensitive_like` makes LIKE look like a function of the program's. But SQLite compiles
/// a statement again for each bound pattern only if the function is its own.
fn is_planned_by_prefix(conn: &Connection, test: &str) -> Result<bool> {
    let mut statement = conn.prepare(&format!(
        "SELECT 1 FROM sqlite_master WHERE name {test} LIMIT 0"
    ))?;
    statement.exists(["a"])?;
    let before = statement.get_status(StatementStatus::RePrepare);
    statement.exists(["b"])?;
    Ok(statement.get_status(StatementStatus::RePrepare) > before)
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
