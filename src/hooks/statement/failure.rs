//! Asks a statement's program what becomes of its rows if it fails inside a transaction.
//!
//! SQLite takes them back only if it opened a statement journal, and it opens one only for
//! programs that it expects may abort. No interface tells, but the instructions do.

use std::collections::HashSet;

use crate::sqlite::{Instruction, OwnSql, Statement};

/// From this version on, any failure takes back what the statement wrote. Type checks, aggregates
/// and virtual-table reads count as aborting, and a value that is too big is handled like a full disk.
const JOURNALS_ALL_ERRORS: i32 = 3_055_000;

/// `OE_Abort`, the second operand of a halt that undoes the statement.
const ABORT: i64 = 2;

/// These instructions only store prepared data or move a cursor. Any other may fail, or jump back
/// to one that may.
const CANNOT_FAIL: [&str; 7] = [
    "Close",
    "Delete",
    "FinishSeek",
    "IdxDelete",
    "IdxInsert",
    "Insert",
    "Noop",
];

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

/// Call this only while `changes()` is zero, because explaining a write sets it to zero.
pub(crate) fn on_failure(db: &OwnSql, statement: Statement<'_>) -> OnFailure {
    let Ok(program) = db.explain(&statement.sql().lossy()) else {
        return OnFailure {
            undoes_rows: false,
            may_keep_rows: true,
        };
    };
    let (mut aborts, mut fails_otherwise) = (false, false);
    for Instruction {
        opcode, p1, p2, p4, ..
    } in &program
    {
        match &**opcode {
            "Halt" | "HaltIfNull" => aborts |= *p1 != 0 && *p2 == ABORT,
            "FkCounter" => aborts |= *p1 == 0 && *p2 == 1,
            "VUpdate" => aborts = true,
            // With its parameters bound, the real program may have dropped these two calls.
            "Function" | "PureFunc" => {
                aborts |= !p4.starts_with("like(") && !p4.starts_with("glob(")
            }
            "MustBeInt" => fails_otherwise |= *p2 == 0,
            "TypeCheck" | "AggStep" | "AggFinal" | "VFilter" | "VColumn" => fails_otherwise = true,
            _ => {}
        }
    }
    let undoes_rows = aborts || (fails_otherwise && journals_all_errors());
    OnFailure {
        undoes_rows,
        may_keep_rows: !undoes_rows && may_fail_after_writing(&program),
    }
}

fn may_fail_after_writing(program: &[Instruction]) -> bool {
    let opened = program.iter().filter(|it| it.opcode == "OpenWrite");
    let cursors: HashSet<i64> = opened.map(|it| it.p1).collect();
    let writes = |it: &Instruction| match &*it.opcode {
        "Delete" | "IdxInsert" | "Insert" => cursors.contains(&it.p1),
        opcode => opcode == "Program",
    };
    let is_the_end = |it: &Instruction| it.opcode == "Halt" && it.p1 == 0;
    let rest = program.iter().skip_while(|it| !writes(it));
    let mut rest = rest.take_while(|it| !is_the_end(it));
    rest.any(|it| !CANNOT_FAIL.contains(&&*it.opcode))
}
