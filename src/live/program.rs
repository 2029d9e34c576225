//! What a statement's program opens and reads, according to `EXPLAIN`.
//!
//! The authorizer will not do: it leaves out the columns of USING and NATURAL joins and the inputs
//! of generated columns, and it is silent for a cached statement.

use rusqlite::{Connection, Result};

use crate::sqlite::explain;

#[derive(Default)]
pub(super) struct Program {
    pub trees: Vec<OpenTree>,
    /// Each is a cursor and a position in its records.
    pub fields: Vec<(i64, usize)>,
    /// The addresses by which this connection knows the virtual tables.
    pub virtual_tables: Vec<String>,
}

pub(super) struct OpenTree {
    pub cursor: i64,
    pub root_page: i64,
    pub database: usize,
}

impl Program {
    pub fn of(conn: &Connection, sql: &str) -> Result<Self> {
        let mut program = Self::default();
        for it in explain(conn, sql)? {
            match &*it.opcode {
                "OpenRead" | "ReopenIdx" => program.trees.push(OpenTree {
                    cursor: it.p1,
                    root_page: it.p2,
                    database: it.p3 as usize,
                }),
                "Column" => program.fields.push((it.p1, it.p2 as usize)),
                "VOpen" => program.virtual_tables.push(it.p4),
                _ => {}
            }
        }
        Ok(program)
    }
}
