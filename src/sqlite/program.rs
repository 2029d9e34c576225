//! A statement's program, as `EXPLAIN` lists it. Listing one takes no lock and reads no page.

use rusqlite::{Connection, Result};

pub(crate) struct Instruction {
    pub opcode: String,
    pub p1: i64,
    pub p2: i64,
    pub p3: i64,
    pub p4: String,
}

/// Lists a statement's program, followed by those of its triggers. Explaining a write sets
/// `changes()` to zero.
pub(crate) fn explain(conn: &Connection, sql: &str) -> Result<Vec<Instruction>> {
    let sql = sql.trim_start_matches(|c: char| c == ';' || c.is_ascii_whitespace());
    let mut statement = conn.prepare(&format!("EXPLAIN {sql}"))?;
    // The statement's parameters stay unbound.
    let instructions = statement.raw_query().mapped(|row| {
        let p4 = row.get_ref(5)?.as_bytes().unwrap_or_default();
        Ok(Instruction {
            opcode: row.get(1)?,
            p1: row.get(2)?,
            p2: row.get(3)?,
            p3: row.get(4)?,
            p4: String::from_utf8_lossy(p4).into_owned(),
        })
    });
    instructions.collect()
}
