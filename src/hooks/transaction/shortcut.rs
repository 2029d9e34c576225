//! The short way for BEGIN, for COMMIT and for a plain write that is repeated.
//!
//! These need no plan and no verdict, so they get no `Execution`. Each `try_` method does what the
//! long way would do in its case, and runs no SQL. If one gives `false`, the event is handled in
//! full, beginning with [`Recorder::leave_shortcut`]. So a trigger, a nested statement, a rollback
//! or a failure always meets an ordinary run.

use std::rc::Rc;

use super::execution::Execution;
use super::pending::Slot;
use super::recorder::Recorder;
use super::running::Shortcut;
use crate::change::Op;
use crate::hooks::statement::{Action, Verb};
use crate::sqlite::{Db, Statement, Text};

impl Recorder {
    /// The statement must not be a query.
    #[inline]
    pub fn try_start(&mut self, db: &Db, statement: Statement<'_>, text: Text<'_>) -> bool {
        // A commit whose end was not announced must be published first.
        if self.shortcut.is_some() || !self.running.is_empty() || self.transaction.is_committing() {
            return false;
        }
        let Some((index, write)) = self.repeats.find(statement, self.schemas.epoch()) else {
            return self.try_start_boundary(db, statement, text);
        };
        // A slot is kept only inside a transaction, and lasts no longer than that.
        let slot = write.slot(&self.transaction.pending);
        let may_commit = slot.is_none() && db.is_autocommit();
        // Where a blob handle holds the transaction open, only the sentinel hears of the commit.
        if self.running.may_restart() || (may_commit && db.is_writing(None)) {
            return false;
        }
        self.take_shortcut(db, statement, Some(index), slot, may_commit);
        true
    }

    #[inline]
    pub fn try_row(&mut self, op: Op, database: Text<'_>, table: Text<'_>, rowid: i64) -> bool {
        let slot = match &mut self.shortcut {
            // A plain write has one table, and anything else would have announced its start.
            Some(shortcut) => {
                shortcut.has_rows = true;
                shortcut.slot.or_else(|| self.find_slot())
            }
            None => self.running.same_table(database, table).flatten(),
        };
        slot.map(|slot| self.transaction.pending.push_row(slot, op, rowid))
            .is_some()
    }

    #[inline]
    pub fn try_commit(&mut self, db: &Db) -> bool {
        let is_expected = self.shortcut.as_ref().is_some_and(|it| it.may_commit);
        if is_expected {
            // The start was announced, so the end will be.
            self.begin_commit(db, true);
        }
        is_expected
    }

    /// Ends a BEGIN, a COMMIT, or a write that has plainly succeeded.
    #[inline]
    pub fn try_end(&mut self, db: &Db, statement: Statement<'_>) -> bool {
        let shortcut = self.shortcut.as_ref();
        let Some(shortcut) = shortcut.filter(|it| it.statement == statement.id()) else {
            return false;
        };
        if shortcut.write.is_some() {
            // The count of a write that has named a row is zero if the row was taken back. Without
            // a row, the count may be that of an earlier statement.
            let changes = db.changes();
            if !shortcut.has_rows || changes == 0 {
                return false;
            }
            self.total_changes = Some(shortcut.total_changes + changes);
        }
        // Any other statement ends a transaction only by failing, and a BEGIN that fails has
        // either begun none or called the rollback hook.
        let may_commit = shortcut.may_commit;
        self.shortcut = None;
        if may_commit {
            self.settle(db);
        }
        true
    }

    /// Opens the run that the statement would have by now, had it gone the long way.
    #[inline]
    pub fn leave_shortcut(&mut self) {
        self.total_changes = None;
        if self.shortcut.is_some() {
            self.open_ordinary_run();
        }
    }

    /// BEGIN and COMMIT are known by their first word, so they need not be cached. The text of a
    /// nested statement or a trigger begins with a comment.
    #[inline(never)]
    fn try_start_boundary(&mut self, db: &Db, statement: Statement<'_>, text: Text<'_>) -> bool {
        let may_commit = text.starts_with(c"commit") || text.starts_with(c"end");
        if !may_commit && !text.starts_with(c"begin") {
            return false;
        }
        if !statement.has_run() {
            // What is known of this address belongs to a statement that was finalized.
            self.repeats.forget(statement.id());
            self.planner.forget(statement.id());
        }
        self.running.note_start(statement.id(), false);
        self.take_shortcut(db, statement, None, None, may_commit);
        true
    }

    #[inline]
    fn take_shortcut(
        &mut self,
        db: &Db,
        statement: Statement<'_>,
        write: Option<usize>,
        slot: Option<Slot>,
        may_commit: bool,
    ) {
        self.shortcut = Some(Shortcut {
            statement: statement.id(),
            write,
            mark: self.transaction.pending.mark(),
            total_changes: *self.total_changes.get_or_insert_with(|| db.total_changes()),
            slot,
            has_rows: false,
            may_commit,
        });
    }

    /// Enters the write's table in the buffer, at its first row of a transaction.
    #[inline(never)]
    fn find_slot(&mut self) -> Option<Slot> {
        let (shortcut, pending) = (self.shortcut.as_mut()?, &mut self.transaction.pending);
        let write = self.repeats.at(shortcut.write?);
        let target = &write.plan.writes[0];
        let slot = pending.touch(&target.table, &target.columns);
        if !shortcut.may_commit {
            write.keep_slot(slot, pending);
        }
        Some(*shortcut.slot.insert(slot))
    }

    #[cold]
    fn open_ordinary_run(&mut self) {
        let Some(it) = self.shortcut.take() else {
            return;
        };
        let action = match it.write {
            Some(index) => Action::Write(Rc::clone(&self.repeats.at(index).plan)),
            None => Action::Other(Verb::Other),
        };
        let run = Execution::starting_at(it.statement, action, it.mark, it.total_changes);
        self.running
            .push(if it.has_rows { run.with_rows() } else { run });
    }
}
