//! Turns a table's records into values by column.
//!
//! A record leaves out the rowid's alias, virtual generated columns, and columns that were added
//! after it was written. SQLite itself tells which those are: the table's definition is loaded, not
//! run, in a scratch database, where functions and collations need not exist.

use std::cell::OnceCell;
use std::sync::Arc;

use rusqlite::Connection;

use super::files::{Result, Trouble};
use crate::change::{Name, RowValues, Value};
use crate::sqlite::{Affinity, Column, Definition, Listing, TableShape};

const BAD_DEFINITION: Trouble = Trouble::Unreadable("a table's definition");

pub(super) struct RecordLayout {
    names: Arc<[Name]>,
    columns: Vec<Stored>,
    fields: usize,
    /// In a table without rowids, how many fields at the start of a record are its key.
    pub key_fields: usize,
}

/// A column that is not computed when it is read.
struct Stored {
    declared: Column,
    /// Its place in a record, or `None` for the rowid's alias.
    field: Option<usize>,
    default: OnceCell<Option<Value>>,
}

impl RecordLayout {
    pub fn of(table: &Definition) -> Result<Self> {
        let layout = Self::load(table).ok();
        layout
            .filter(|it| !it.columns.is_empty())
            .ok_or(BAD_DEFINITION)
    }

    pub fn row(&self, mut fields: Vec<Value>, rowid: i64) -> Result<RowValues> {
        if fields.len() > self.fields {
            return Err(Trouble::Unreadable("a record"));
        }
        let values = self.columns.iter().map(|column| {
            let value = match column.field.map(|it| fields.get_mut(it)) {
                None => Value::Integer(rowid),
                Some(Some(field)) => std::mem::replace(field, Value::Null),
                Some(None) => column.default().ok_or(BAD_DEFINITION)?,
            };
            // A whole number is stored as an integer to save room.
            Ok(match value {
                Value::Integer(whole) if column.declared.affinity == Affinity::Real => {
                    Value::Real(whole as f64)
                }
                value => value,
            })
        });
        Ok(RowValues::new(
            Arc::clone(&self.names),
            values.collect::<Result<_>>()?,
        ))
    }

    fn load(table: &Definition) -> rusqlite::Result<Self> {
        let scratch = Connection::open_in_memory()?;
        scratch.execute_batch("CREATE TABLE t(a); PRAGMA writable_schema = ON")?;
        let replace = "UPDATE sqlite_master SET name = ?1, tbl_name = ?1, sql = ?2";
        scratch.execute(replace, [&*table.name, &table.sql])?;
        scratch.execute_batch("PRAGMA writable_schema = RESET")?;

        let listing = Listing::new("main".into(), Vec::new());
        let shape = TableShape::read(&scratch, &listing, table)?;
        let fields = shape.record_fields();
        let key_fields = shape.clustered_index().map_or(0, |it| it.terms.len());
        let declared = shape.columns.into_iter().enumerate();
        let columns = declared.filter_map(|(place, declared)| {
            let field = fields.iter().position(|&it| it == place)?;
            Some(Stored {
                declared,
                field: (shape.rowid_alias != Some(place)).then_some(field),
                default: OnceCell::new(),
            })
        });
        let columns = Vec::from_iter(columns);
        Ok(Self {
            names: columns.iter().map(|it| it.declared.name.clone()).collect(),
            columns,
            fields: fields.len(),
            key_fields,
        })
    }
}

impl Stored {
    fn default(&self) -> Option<Value> {
        let Some(sql) = &self.declared.default else {
            return Some(Value::Null);
        };
        let evaluate = |sql: &str| {
            let scratch = Connection::open_in_memory()?;
            let affinity = self.declared.affinity.as_type();
            // Adding a column to a table with a row takes only a constant, and runs nothing.
            scratch.execute_batch("CREATE TABLE t(a); INSERT INTO t VALUES (0)")?;
            scratch.execute(&format!("ALTER TABLE t ADD b {affinity} DEFAULT {sql}"), [])?;
            scratch.query_row("SELECT b FROM t", [], |row| row.get_ref(0).map(Value::from))
        };
        // The pragma drops the parentheses of an expression, and a bare word must not get any.
        let default = || {
            evaluate(sql)
                .or_else(|_| evaluate(&format!("({sql}\n)")))
                .ok()
        };
        self.default.get_or_init(default).clone()
    }
}
