//! Asks a statement's program what becomes of its rows if it fails inside a transaction.
//!
//! SQLite takes them back only if it opened a statement journal, and it opens one only for
//! programs that it expects may abort. No interface tells, but the instructions do.

use crate::sqlite::{Db, Statement};

/// From this version on, type checks, aggregates and virtual-table reads count as aborting too.
const JOURNALS_ALL_ERRORS: i32 = 3_055_000;

/// `OE_Abort`, the second operand of a halt that undoes the statement.
const ABORT: i64 = 2;

/// Where the program is not understood, both answers lead to an Invalidate.
#[derive(Clone, Copy)]
pub(crate) struct OnFailure {
    /// Rows written before a failure are certainly taken back.
    pub undoes_rows: bool,
    /// It can fail halfway and keep its rows, while `changes()` says zero.
    pub may_keep_rows: bool,
}

pub(crate) fn journals_all_errors() -> bool {
    rusqlite::version_number() >= JOURNALS_ALL_ERRORS
}

pub(crate) fn on_failure(db: &Db, statement: Statement<'_>) -> OnFailure {
    inspect(db, statement).unwrap_or(OnFailure {
        undoes_rows: false,
        may_keep_rows: true,
    })
}

fn inspect(db: &Db, statement: Statement<'_>) -> rusqlite::Result<OnFailure> {
    let sql = statement.sql().lossy();
    let sql = sql.trim_start_matches(|c: char| c == ';' || c.is_ascii_whitespace());
    let mut explain = db.conn.prepare(&format!("EXPLAIN {sql}"))?;
    let mut program = explain.raw_query();
    let (mut aborts, mut fails_otherwise) = (false, false);
    while let Some(instruction) = program.next()? {
        let (p1, p2): (i64, i64) = (instruction.get(2)?, instruction.get(3)?);
        let p4 = instruction.get_ref(5)?.as_bytes().unwrap_or_default();
        match instruction.get_ref(1)?.as_str().unwrap_or_default() {
            "Halt" | "HaltIfNull" => aborts |= p1 != 0 && p2 == ABORT,
            "FkCounter" => aborts |= p1 == 0 && p2 == 1,
            "VUpdate" => aborts = true,
            // With its parameters bound, the real program may have dropped these two calls.
            "Function" | "PureFunc" => {
                aborts |= !p4.starts_with(b"like(") && !p4.starts_with(b"glob(")
            }
            "MustBeInt" => fails_otherwise |= p2 == 0,
            "TypeCheck" | "AggStep" | "AggFinal" | "VFilter" | "VColumn" => fails_otherwise = true,
            _ => {}
        }
    }
    let undoes_rows = aborts || (fails_otherwise && journals_all_errors());
    Ok(OnFailure {
        undoes_rows,
        may_keep_rows: fails_otherwise && !undoes_rows,
    })
}
