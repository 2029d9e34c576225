//! The statements that are under way on one connection, and where their rows go.

use std::ffi::c_int;

use super::execution::Execution;
use super::pending::{Mark, Slot};
use crate::sqlite::{Db, Statement, StatementId, Text};

#[derive(Default)]
pub(super) struct Running {
    /// The outermost statement comes first. Queries are left out.
    stack: Vec<Execution>,
    last_table: Option<LastTable>,
    may_restart: Option<MayRestart>,
}

/// The table of the last row. Its names are known by their addresses, which spares each further
/// row a comparison of text.
#[derive(Clone, Copy)]
struct LastTable {
    names: (usize, usize),
    /// `None` if its rows are not to be named.
    slot: Option<Slot>,
}

/// The last execution, if it wrote nothing. The cause may have been a stale schema, and then SQLite
/// compiles the statement again and restarts it without a word to the trace callback.
struct MayRestart {
    recompiles: c_int,
    second_attempt: Execution,
}

/// The one statement that is running, while it takes the short way.
pub(super) struct Shortcut {
    pub statement: StatementId,
    /// Its index among the repeats, or `None` for BEGIN and COMMIT.
    pub write: Option<usize>,
    /// Where the buffer stood at the start.
    pub mark: Mark,
    /// `total_changes()` at the start, which shows any rows that the hook has not named.
    pub total_changes: i64,
    /// Where its rows go, once that is known.
    pub slot: Option<Slot>,
    pub has_rows: bool,
    /// It is a COMMIT, or a write outside a transaction.
    pub may_commit: bool,
}

impl Running {
    pub fn is_empty(&self) -> bool {
        self.stack.is_empty()
    }

    #[inline]
    pub fn may_restart(&self) -> bool {
        self.may_restart.is_some()
    }

    pub fn innermost(&mut self) -> Option<&mut Execution> {
        self.stack.last_mut()
    }

    pub fn sole(&self) -> Option<&Execution> {
        self.stack.first().filter(|_| self.stack.len() == 1)
    }

    pub fn push(&mut self, execution: Execution) {
        self.stack.push(execution);
        self.last_table = None;
    }

    /// Takes out a statement that has ended. The slot is that of its last row.
    pub fn remove(&mut self, db: &Db, statement: StatementId) -> Option<(Execution, Option<Slot>)> {
        let position = self
            .stack
            .iter()
            .rposition(|it| it.statement == statement)?;
        let execution = self.stack.remove(position);
        if let Some(outer) = self.stack[..position].last_mut() {
            outer.foreign_changes += db.total_changes() - execution.total_changes_at_start;
        }
        Some((execution, self.last_table.take().and_then(|it| it.slot)))
    }

    /// What [`remember_table`](Self::remember_table) was told, if the table is the same.
    #[inline]
    pub fn same_table(&self, database: Text<'_>, table: Text<'_>) -> Option<Option<Slot>> {
        let last = self.last_table?;
        (last.names == (database.address(), table.address())).then_some(last.slot)
    }

    pub fn remember_table(&mut self, database: Text<'_>, table: Text<'_>, slot: Option<Slot>) {
        let names = (database.address(), table.address());
        // Addresses identify a table only while a statement runs.
        self.last_table = (!self.is_empty()).then_some(LastTable { names, slot });
    }

    pub fn expect_restart(&mut self, statement: Statement<'_>, second_attempt: Execution) {
        self.may_restart = Some(MayRestart {
            recompiles: statement.recompiles(),
            second_attempt,
        });
    }

    /// Once another statement starts, the last one cannot restart, unless the new one is nested in
    /// it.
    pub fn note_start(&mut self, statement: StatementId, is_nested: bool) {
        self.may_restart
            .take_if(|it| !is_nested || it.second_attempt.statement == statement);
    }

    /// The statement that SQLite has restarted in silence.
    pub fn restarted<'a>(&self, db: &'a Db) -> Option<Statement<'a>> {
        let expected = self.may_restart.as_ref()?;
        let id = expected.second_attempt.statement;
        let statement = db.statements().find(|it| it.id() == id)?;
        // A query may have taken over the address, since its start is not recorded.
        (statement.recompiles() > expected.recompiles && !statement.is_query()).then_some(statement)
    }

    /// Settles whether there was a restart, and gives it if so.
    #[inline]
    pub fn take_restart<'a>(&mut self, db: &'a Db) -> Option<(Statement<'a>, Execution)> {
        self.may_restart.as_ref()?;
        let (statement, expected) = (self.restarted(db), self.may_restart.take()?);
        Some((statement?, expected.second_attempt))
    }

    pub fn roll_back_to(&mut self, mark: Mark) {
        for execution in &mut self.stack {
            execution.mark = execution.mark.min(mark);
        }
    }

    /// `is_certain` is false after a failed commit, some of which may have got through.
    pub fn roll_back(&mut self, is_certain: bool) {
        self.last_table = None;
        let restart = self.may_restart.as_mut().map(|it| &mut it.second_attempt);
        for execution in self.stack.iter_mut().chain(restart) {
            execution.mark = Mark::default();
            execution.rolled_back = is_certain;
        }
    }
}
