//! What a statement's program opens and reads, according to `EXPLAIN`.
//!
//! The authorizer will not do: it leaves out the columns of USING and NATURAL joins and the inputs
//! of generated columns, and it is silent for a cached statement.

use rusqlite::{Connection, Result};

#[derive(Default)]
pub(super) struct Program {
    pub trees: Vec<OpenTree>,
    /// Each a cursor and a position in its records.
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
        let sql = sql.trim_start_matches(|c: char| c == ';' || c.is_ascii_whitespace());
        let mut explain = conn.prepare(&format!("EXPLAIN {sql}"))?;
        let mut instructions = explain.raw_query();
        let mut program = Self::default();
        while let Some(instruction) = instructions.next()? {
            let operand = |number: usize| instruction.get::<_, i64>(1 + number);
            match instruction.get_ref(1)?.as_str()? {
                "OpenRead" | "ReopenIdx" => program.trees.push(OpenTree {
                    cursor: operand(1)?,
                    root_page: operand(2)?,
                    database: operand(3)? as usize,
                }),
                "Column" => program.fields.push((operand(1)?, operand(2)? as usize)),
                "VOpen" => program.virtual_tables.push(instruction.get(5)?),
                _ => {}
            }
        }
        Ok(program)
    }
}
