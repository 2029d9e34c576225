//! One execution of a statement, and what must be added or taken back when it ends.

use std::ffi::{CString, c_int};
use std::rc::Rc;
use std::sync::Arc;

use super::pending::{Mark, Pending, Slot};
use super::verdict::{Named, Observed, Probe, Unnamed, Verdict, bit};
use crate::change::{Columns, TableName};
use crate::hooks::statement::failure::{self, OnFailure};
use crate::hooks::statement::{Action, SchemaCache, SchemaPlan, Verb, WritePlan};
use crate::sqlite::{Db, OwnSql, Statement, StatementId};

/// A savepoint's program is Init, Goto, Savepoint, Halt. One that fails never reaches the Halt.
const SAVEPOINT_INSTRUCTIONS: c_int = 4;

pub(crate) struct Execution {
    pub statement: StatementId,
    pub action: Action,
    /// Where the buffer stood at the start.
    pub mark: Mark,
    /// `total_changes()` at the start, plus what nested statements have added since.
    pub foreign_changes: i64,
    pub total_changes_at_start: i64,
    /// The instruction count for a savepoint, or the data version for a VACUUM, at the start.
    baseline: i64,
    /// A SQL function or a virtual table started it, inside another statement.
    pub is_nested: bool,
    pub trigger_ran: bool,
    pub rolled_back: bool,
    /// A bit for each write of the plan that the hook reported.
    hooked: u64,
    /// The statement itself wrote a row, so `changes()` is zero only if it failed.
    wrote_directly: bool,
    /// The tables that the hook reported before the statement had a plan.
    unplanned_tables: Vec<Arc<TableName>>,
}

/// What a run needs from the recorder.
pub(crate) struct Context<'a> {
    pub db: &'a OwnSql,
    pub schemas: &'a mut SchemaCache,
    pub pending: &'a mut Pending,
    /// The statement has ended in a commit, so nothing that it wrote was undone.
    pub committed: bool,
}

impl Execution {
    pub fn new(
        db: &Db,
        statement: Statement<'_>,
        action: Action,
        mark: Mark,
        is_nested: bool,
    ) -> Self {
        Self {
            baseline: progress(db, statement, &action),
            is_nested,
            ..Self::starting_at(statement.id(), action, mark, db.total_changes())
        }
    }

    pub fn starting_at(
        statement: StatementId,
        action: Action,
        mark: Mark,
        total_changes: i64,
    ) -> Self {
        Self {
            statement,
            baseline: 0,
            action,
            mark,
            foreign_changes: total_changes,
            total_changes_at_start: total_changes,
            is_nested: false,
            trigger_ran: false,
            rolled_back: false,
            hooked: 0,
            wrote_directly: false,
            unplanned_tables: Vec::new(),
        }
    }

    /// The hook has reported rows of the statement's own target.
    pub fn with_rows(mut self) -> Self {
        (self.hooked, self.wrote_directly) = (bit(0), true);
        self
    }

    /// Whether the statement or one of its triggers is known to have written a row.
    pub fn wrote_rows(&self, db: &Db) -> bool {
        self.hooked != 0 || db.total_changes() != self.foreign_changes
    }

    pub fn completed_savepoint(&self, statement: Statement<'_>) -> bool {
        let instructions = statement
            .instructions_run()
            .wrapping_sub(self.baseline as c_int);
        instructions >= SAVEPOINT_INSTRUCTIONS
    }

    /// VACUUM calls no hook, but only one that succeeds moves the data version.
    pub fn completed_vacuum(&self, db: &Db, statement: Statement<'_>) -> bool {
        progress(db, statement, &self.action) != self.baseline
    }

    /// Notes that the hook has reported a table, and gives the slot for its rows, if they are to
    /// be named.
    pub fn enter_table(
        &mut self,
        pending: &mut Pending,
        database: &[u8],
        table: &[u8],
    ) -> Option<Slot> {
        let plan = match &self.action {
            Action::Write(plan) => Rc::clone(plan),
            Action::Unplanned => return self.enter_unplanned(pending, database, table),
            // What a definition or a VACUUM writes is invalidated when it ends.
            _ => {
                self.hooked |= 1;
                return None;
            }
        };
        let Some(index) = plan.position(database, table) else {
            // The table's name is not UTF-8, so its schema cannot be looked up.
            pending.invalidate(&lossy_name(database, table), &Columns::Any);
            return None;
        };
        self.note_hooked(&plan, index);
        let write = &plan.writes[index];
        (!write.table.is_internal()).then(|| pending.touch(&write.table, &write.columns))
    }

    /// Gives a restarted write the action that it turns out to have.
    pub fn adopt(&mut self, action: Action) {
        if let Action::Write(plan) = &action {
            // After a restart, triggers are not announced either.
            self.trigger_ran = plan.reaches_further();
            for table in std::mem::take(&mut self.unplanned_tables) {
                let index = plan.writes.iter().position(|it| it.table == table);
                index.into_iter().for_each(|it| self.note_hooked(plan, it));
            }
        }
        self.action = action;
    }

    pub fn finish_write(&self, cx: Context<'_>, statement: Statement<'_>, plan: &WritePlan) {
        let Context { db, pending, .. } = cx;
        let observed = Observed {
            committed: cx.committed,
            paused: statement.is_paused_on_a_row(),
            wrote_rows: self.wrote_rows(db),
            wrote_directly: self.wrote_directly,
            has_changes: db.changes() > 0,
            trigger_ran: self.trigger_ran,
            hooked: self.hooked,
        };
        let target = &plan.writes[0].table;
        let probe = Ended {
            db,
            statement,
            target,
            is_nested: self.is_nested,
        };
        let Verdict(named, unnamed) = observed.verdict(&plan.writes, &probe);
        match named {
            Named::Kept => {}
            Named::InDoubt => pending.blur(self.mark),
            Named::Undone => pending.blur_except(self.mark, |it| db.can_roll_back(it.database())),
        }
        let effects = match unnamed {
            Unnamed::Nothing => return,
            Unnamed::WholeTarget => return pending.invalidate(target, &Columns::Any),
            Unnamed::AskSchema => plan.effects(db, cx.schemas),
        };
        for (index, (write, spots)) in plan.writes.iter().zip(&*effects).enumerate() {
            let verdict = observed.table_verdict(index, write, spots, &probe);
            if verdict.invalidates_table {
                pending.invalidate(&write.table, &spots.columns);
            }
            if verdict.invalidates_internals {
                pending.invalidate(&Arc::new(TableName::unreported()), &Columns::Any);
                if write.table.is_schema() {
                    pending.invalidate(&write.table, &Columns::Any);
                }
            }
            if verdict.hides_rows {
                pending.forget(self.mark, &write.table);
            }
            if let Some(owner) = spots.owner.as_ref().filter(|_| verdict.invalidates_owner) {
                pending.invalidate(&owner.table, &Columns::Any);
            }
        }
    }

    pub fn finish_definition(&self, cx: Context<'_>, plan: &SchemaPlan) {
        if !cx.committed && !cx.db.is_writing(None) {
            return;
        }
        // SQLite does not tell whether a definition failed, so the rows of its nested statements
        // are in doubt.
        if plan.moves_shadows || !cx.committed {
            cx.pending
                .blur_except(self.mark, |table| plan.has_shadow(table));
        }
        let cascades = plan.cascades.iter().filter(|_| self.wrote_rows(cx.db));
        for table in plan.defined.iter().chain(cascades) {
            cx.pending.invalidate(table, &Columns::Any);
        }
    }

    fn enter_unplanned(
        &mut self,
        pending: &mut Pending,
        database: &[u8],
        table: &[u8],
    ) -> Option<Slot> {
        let name = lossy_name(database, table);
        if !self.unplanned_tables.contains(&name) {
            self.unplanned_tables.push(Arc::clone(&name));
        }
        if name.table().as_bytes() != table {
            pending.invalidate(&name, &Columns::Any);
            return None;
        }
        (!name.is_internal()).then(|| pending.touch(&name, &Columns::Any))
    }

    fn note_hooked(&mut self, plan: &WritePlan, write: usize) {
        self.hooked |= bit(write);
        self.wrote_directly |= write == 0 && !(plan.writes[0].indirect && self.trigger_ran);
    }
}

/// A write that has just ended, on its connection.
struct Ended<'a> {
    db: &'a OwnSql,
    statement: Statement<'a>,
    target: &'a TableName,
    is_nested: bool,
}

impl Probe for Ended<'_> {
    fn on_failure(&self) -> OnFailure {
        failure::on_failure(self.db, self.statement)
    }

    fn journals_all_errors(&self) -> bool {
        failure::journals_all_errors()
    }

    /// A module also writes while another statement is being reset, and SQLite does not count that
    /// as nested.
    fn is_by_module(&self) -> bool {
        let is_outer =
            |it: Statement<'_>| it.id() != self.statement.id() && it.is_running() && it.writes();
        self.is_nested || (self.db.is_writing(None) && self.db.statements().any(is_outer))
    }

    fn has_lock(&self) -> bool {
        let database = CString::new(self.target.database()).ok();
        self.db.is_writing(database.as_deref())
    }
}

fn progress(db: &Db, statement: Statement<'_>, action: &Action) -> i64 {
    match action {
        Action::Other(Verb::Savepoint(_) | Verb::Release(_) | Verb::RollbackTo(_)) => {
            statement.instructions_run().into()
        }
        Action::Other(Verb::Vacuum(database)) => {
            let version = CString::new(&**database)
                .ok()
                .and_then(|it| db.data_version(&it));
            version.map_or(-1, i64::from)
        }
        _ => 0,
    }
}

pub(crate) fn lossy_name(database: &[u8], table: &[u8]) -> Arc<TableName> {
    let [database, table] = [database, table].map(String::from_utf8_lossy);
    Arc::new(TableName::new(&database, &table))
}
