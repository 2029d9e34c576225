//! Follows one connection's statements and transactions, from callback to callback.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::commit::Transaction;
use super::execution::{self, Context, Execution};
use super::pending::{Mark, Slot};
use super::repeats::Repeats;
use super::running::{Running, Shortcut};
use crate::change::{Columns, Name, Op, TableName};
use crate::dispatch::Inbox;
use crate::hooks::statement::{Action, Compiled, Planner, Reports, SchemaCache, Verb};
use crate::sqlite::{Db, OwnSql, Sentinel, Statement, Text, has_word};

/// The recorder tells each of its parts what has happened.
pub(crate) struct Recorder {
    pub(super) transaction: Transaction,
    pub(super) running: Running,
    pub(super) shortcut: Option<Shortcut>,
    /// `total_changes()`, for as long as every statement has taken the shortcut.
    pub(super) total_changes: Option<i64>,
    pub(super) repeats: Repeats,
    pub(super) planner: Planner,
    pub(super) schemas: SchemaCache,
    sentinel: Rc<Sentinel>,
}

#[derive(PartialEq)]
pub(crate) enum Next {
    Continue,
    /// Nothing will announce this statement's commit, unless it is stepped to its end.
    StepToEnd,
    /// Nothing will announce the commit, and a step would fail, so the statement must be reset.
    Reset,
}

impl Recorder {
    pub fn new(inbox: Arc<Inbox>, reports: Rc<RefCell<Reports>>, sentinel: Rc<Sentinel>) -> Self {
        Self {
            transaction: Transaction::new(Arc::clone(&inbox)),
            running: Running::default(),
            shortcut: None,
            total_changes: None,
            repeats: Repeats::default(),
            planner: Planner::new(reports),
            schemas: SchemaCache::new(inbox),
            sentinel,
        }
    }

    /// Gives the action to open a run with, unless the statement has one.
    pub fn on_statement_start(
        &mut self,
        db: &OwnSql,
        statement: Statement<'_>,
        is_nested: bool,
    ) -> Option<Action> {
        // The callback repeats for each trigger and foreign-key action.
        if let Some(run) = self
            .running
            .innermost()
            .filter(|run| run.statement == statement.id())
        {
            run.trigger_ran = true;
            return None;
        }
        self.running.note_start(statement.id(), is_nested);
        self.resume_restarted(db);
        self.publish_if_committed();

        self.repeats.forget(statement.id());
        let (action, compiled) = self.planner.action(db, statement);
        if matches!(
            action,
            Action::Write(_) | Action::Define(_) | Action::Unknown
        ) {
            if compiled == Compiled::JustNow {
                self.schemas.doubt();
            }
            if self.running.is_empty() && !is_nested && db.is_autocommit() && statement.writes() {
                self.enlist_if_needed(db, statement, &action);
            }
        }
        Some(action)
    }

    pub fn open_run(&mut self, db: &Db, statement: Statement<'_>, action: Action, is_nested: bool) {
        let mark = self.transaction.pending.mark();
        self.running
            .push(Execution::new(db, statement, action, mark, is_nested));
    }

    #[inline]
    pub fn on_row(&mut self, db: &Db, op: Op, database: Text<'_>, table: Text<'_>, rowid: i64) {
        let slot = self.running.same_table(database, table).unwrap_or_else(|| {
            let slot = self.enter_table(db, database.bytes(), table.bytes());
            self.running.remember_table(database, table, slot);
            slot
        });
        if let Some(slot) = slot {
            self.transaction.pending.push_row(slot, op, rowid);
        }
    }

    pub fn on_statement_end(&mut self, db: &OwnSql, statement: Statement<'_>) -> Next {
        self.resume_restarted(db);
        if self.will_commit_on_reset(db, statement) && !self.sentinel.is_enlisted() {
            // Any more SQL would let a pending interrupt undo a write that has returned its row.
            if db.is_interrupted() {
                return Next::Reset;
            }
            let has_main = db.is_writing(Some(c"main"));
            if !(has_main && self.sentinel.enlist(db)) {
                return Next::StepToEnd;
            }
        }

        let Some((mut run, last_slot)) = self.running.remove(db, statement.id()) else {
            self.publish_if_committed();
            return Next::Continue;
        };
        if !run.rolled_back {
            if matches!(run.action, Action::Unplanned) {
                run.adopt(self.planner.action(db, statement).0);
            }
            self.finish(db, statement, &run);
        }
        // A statement that is prepared each time is not worth learning.
        if let (Some(_), Action::Write(plan)) = (last_slot, &run.action)
            && statement.runs() > 1
            && !(run.is_nested || run.trigger_ran || statement.has_columns())
            && plan.is_plain(self.schemas.epoch())
        {
            let (epoch, pending) = (self.schemas.epoch(), &self.transaction.pending);
            self.repeats
                .learn(statement, Rc::clone(plan), epoch, pending);
        }
        if !run.wrote_rows(db) {
            let mark = self.transaction.pending.mark();
            let second_attempt = Execution::new(db, statement, run.action, mark, run.is_nested);
            self.running.expect_restart(statement, second_attempt);
        }
        self.planner.forget_reports();
        self.settle(db);
        Next::Continue
    }

    /// The commit is not readable yet, and can still fail.
    pub fn on_commit(&mut self, db: &Db) {
        let end_will_be_announced = !self.running.is_empty()
            || self.sentinel.is_enlisted()
            || self.running.restarted(db).is_some();
        self.begin_commit(db, end_will_be_announced);
    }

    pub(super) fn begin_commit(&mut self, db: &Db, end_will_be_announced: bool) {
        self.transaction.begin_commit(end_will_be_announced);
        self.schemas.expect_commit(db);
    }

    #[inline]
    pub fn on_query_end(&mut self) {
        self.planner.note_query();
        self.publish_if_committed();
    }

    /// Publishes a commit that has finished. It is called outside any statement: by the sentinel,
    /// or else when the next statement starts.
    pub fn publish_if_committed(&mut self) {
        if self.running.is_empty() && self.transaction.is_committing() {
            self.end_transaction();
        }
    }

    pub fn on_rollback(&mut self) {
        let was_committing = self.transaction.is_committing();
        self.transaction.roll_back();
        self.running.roll_back(!was_committing);
        match was_committing {
            true => self.schemas.clear(),
            false => self.schemas.note_rollback(),
        }
        self.publish_if_committed();
    }

    /// Recovers from a panic in a callback by invalidating everything, so that no commit is lost.
    pub fn recover(&mut self, db: &Db) {
        (self.shortcut, self.total_changes) = (None, None);
        self.running = Running::default();
        self.schemas.clear();
        self.transaction.pending.blur(Mark::default());
        self.invalidate_everything(None);
        if !db.is_writing(None) {
            self.end_transaction();
        }
    }

    fn enter_table(&mut self, db: &Db, database: &[u8], table: &[u8]) -> Option<Slot> {
        self.resume_restarted(db);
        let Some(run) = self.running.innermost() else {
            // The program has replaced the trace callback. Rows cannot be followed any more.
            if self.transaction.is_committing() {
                log::error!("a watched connection's trace callback was replaced: commits are late");
                self.end_transaction();
            }
            let name = execution::lossy_name(database, table);
            self.transaction.pending.invalidate(&name, &Columns::Any);
            return None;
        };
        run.enter_table(&mut self.transaction.pending, database, table)
    }

    fn finish(&mut self, db: &OwnSql, statement: Statement<'_>, run: &Execution) {
        let cx = Context {
            db,
            schemas: &mut self.schemas,
            committed: self.transaction.is_committing(),
            pending: &mut self.transaction.pending,
        };
        match &run.action {
            Action::Write(plan) => run.finish_write(cx, statement, plan),
            Action::Define(plan) => {
                run.finish_definition(cx, plan);
                self.planner.note_definition(db);
                self.schemas.note_definition();
            }
            Action::Unknown => {
                if cx.committed || db.is_writing(None) {
                    self.invalidate_everything(None);
                }
                self.schemas.note_definition();
            }
            Action::Other(Verb::Savepoint(name)) if run.completed_savepoint(statement) => {
                self.transaction.open_savepoint(name.clone());
            }
            Action::Other(Verb::Release(name)) if run.completed_savepoint(statement) => {
                self.transaction.release(name);
            }
            Action::Other(Verb::RollbackTo(name)) if run.completed_savepoint(statement) => {
                self.roll_back_to(db, name);
            }
            Action::Other(Verb::Vacuum(database)) if run.completed_vacuum(db, statement) => {
                self.finish_vacuum(db, database);
            }
            Action::Other(Verb::Attach) => self.schemas.clear(),
            Action::Other(Verb::Maintain) => {
                if statement.writes() && (cx.committed || db.is_writing(None)) {
                    cx.pending
                        .invalidate(&Arc::new(TableName::unreported()), &Columns::Any);
                }
                self.schemas.note_pragma();
            }
            _ => {}
        }
    }

    fn roll_back_to(&mut self, db: &Db, savepoint: &Name) {
        self.transaction.roll_back_to(db, savepoint);
        self.running.roll_back_to(self.transaction.pending.mark());
        self.schemas.note_rollback();
    }

    fn finish_vacuum(&mut self, db: &OwnSql, database: &Name) {
        self.schemas.clear();
        // VACUUM may spell the name in another case, but updates must spell it as ATTACH did.
        let attached = db.databases().find(|name| database.is(name));
        let database = attached.unwrap_or_default();
        // VACUUM has dropped every loaded schema, so any SQL would now read every database.
        let may_wait = db.databases().any(|it| db.is_reserved(&it));
        match (!may_wait).then(|| self.schemas.user_tables(db, &database)) {
            Some(Ok(tables)) => {
                // The schema's rows hold the root pages, which have moved.
                let schema = Arc::new(TableName::new(&database, "sqlite_schema"));
                for table in tables.iter().chain([&schema]) {
                    self.transaction.pending.invalidate(table, &Columns::Any);
                }
            }
            _ => self.invalidate_everything(Some(&database)),
        }
    }

    fn invalidate_everything(&mut self, database: Option<&str>) {
        let everything = TableName {
            database: database.map(Name::from),
            table: None,
        };
        self.transaction
            .pending
            .invalidate(&Arc::new(everything), &Columns::Any);
    }

    /// Enlists the sentinel if the statement may commit without a trace event, as it does when it
    /// is reset before its last row or when a blob handle closes. It also does so if the schema is
    /// still to be read, because enlisting takes the write lock. The start is the only safe time,
    /// since an interrupt then fails the statement too.
    fn enlist_if_needed(&mut self, db: &OwnSql, statement: Statement<'_>, action: &Action) {
        let is_held_open = db.is_writing(Some(c"main"));
        let Action::Write(plan) = action else {
            if is_held_open && (db.changes() == 0 || !has_word(statement.sql().bytes(), "changes"))
            {
                self.sentinel.enlist(db);
            }
            return self.planner.forget_reports();
        };
        let needs_schema = !plan.has_effects(db, &self.schemas) && plan.writes_only_main();
        if !(needs_schema || is_held_open || (statement.has_columns() && plan.writes_main())) {
            return;
        }
        let is_harmless = db.changes() == 0
            || !plan.may_read_changes(db, statement, &mut self.planner, &self.schemas);
        if is_harmless && self.sentinel.enlist(db) && needs_schema {
            plan.effects(db, &mut self.schemas);
        }
        self.planner.forget_reports();
    }

    /// A write with RETURNING that is reset before its last row commits after this callback.
    fn will_commit_on_reset(&self, db: &Db, statement: Statement<'_>) -> bool {
        let is_this_write = |it: &Execution| {
            it.statement == statement.id()
                && matches!(
                    it.action,
                    Action::Write(_) | Action::Unplanned | Action::Unknown
                )
        };
        statement.is_paused_on_a_row()
            && self.running.sole().is_some_and(is_this_write)
            && db.is_autocommit()
            && db.is_writing(None)
    }

    /// Opens the execution of a restarted statement at its first callback, since its start has no
    /// event.
    fn resume_restarted(&mut self, db: &Db) {
        let Some((statement, mut run)) = self.running.take_restart(db) else {
            return;
        };
        run.action = self.planner.action_after_restart(statement);
        run.mark = self.transaction.pending.mark();
        self.schemas.doubt();
        self.running.push(run);
    }

    /// Publishes if the transaction is over.
    pub(super) fn settle(&mut self, db: &Db) {
        if !self.running.is_empty() {
            return;
        }
        if db.is_writing(None) {
            if self.transaction.is_committing() {
                self.transaction.abandon_commit();
                self.schemas.clear();
            }
        } else if self.transaction.is_committing() || db.is_autocommit() {
            self.end_transaction();
        }
    }

    fn end_transaction(&mut self) {
        self.transaction.end();
        self.schemas.note_end_of_transaction();
    }
}
