//! One watched connection: hands each callback to the recorder, unless our own SQL caused it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::chained::Chain;
use super::commit_guard::CommitGuard;
use crate::change::Op;
use crate::dispatch::Inbox;
use crate::error::contain;
use crate::hooks::statement::Reports;
use crate::hooks::transaction::{Next, Recorder};
use crate::sqlite::{Db, OwnSql, Sentinel, Statement, Text};

/// Everything that watching keeps for one connection.
///
/// It moves between threads with the connection, as one piece: no `Rc` in it is shared outside,
/// and SQLite lets one thread at a time into a connection.
pub(super) struct Watched {
    pub db: OwnSql,
    pub inbox: Arc<Inbox>,
    /// It is borrowed while a callback runs. The recorder's own SQL causes further callbacks, which
    /// find it borrowed and do nothing.
    pub recorder: RefCell<Recorder>,
    pub reports: Rc<RefCell<Reports>>,
    pub sentinel: Rc<Sentinel>,
    /// The recorder's own SQL failed badly enough to end the transaction.
    pub missed_rollback: Cell<bool>,
    pub is_resetting: Cell<bool>,
    pub commit_guard: CommitGuard,
    pub chain: Chain,
}

impl Watched {
    pub fn is_running_own_sql(&self) -> bool {
        self.recorder.try_borrow_mut().is_err()
    }

    /// Gives `None` if the callback came from the recorder's own SQL, or panicked.
    #[inline]
    pub fn record<T>(&self, event: impl FnOnce(&mut Recorder, &OwnSql) -> T) -> Option<T> {
        let mut recorder = self.recorder.try_borrow_mut().ok()?;
        let outcome = contain(|| {
            recorder.leave_shortcut();
            event(&mut recorder, &self.db)
        });
        if outcome.is_none() {
            self.recover(&mut recorder);
        }
        if self.missed_rollback.take() {
            contain(|| recorder.on_rollback());
        }
        outcome
    }

    #[inline]
    pub fn takes_shortcut(&self, event: impl FnOnce(&mut Recorder, &Db) -> bool) -> bool {
        let Ok(mut recorder) = self.recorder.try_borrow_mut() else {
            return false;
        };
        contain(|| event(&mut recorder, &self.db)).unwrap_or_else(|| {
            self.recover(&mut recorder);
            false
        })
    }

    #[inline(never)]
    pub fn on_statement_start(&self, statement: Statement<'_>, text: Text<'_>) {
        // Inside another statement, SQLite passes a commented copy of the text.
        let is_nested = text.address() != statement.sql().address();
        // The run opens in a second step, so that a rollback caused by the first step does not
        // count against it.
        let action = self.record(|it, db| it.on_statement_start(db, statement, is_nested));
        if let Some(action) = action.flatten() {
            self.record(|recorder, db| recorder.open_run(db, statement, action, is_nested));
        }
    }

    /// Gives `false` if the statement was stepped on, in which case its end is announced again.
    #[inline(never)]
    pub fn on_statement_end(&self, statement: Statement<'_>) -> bool {
        if statement.is_query() {
            self.record(|recorder, _| recorder.on_query_end());
            return true;
        }
        if self.is_resetting.get() {
            return false;
        }
        match self.record(|recorder, db| recorder.on_statement_end(db, statement)) {
            Some(Next::StepToEnd) => {
                // The last step calls this again, after the commit.
                statement.step_to_end();
                false
            }
            Some(Next::Reset) => {
                // The reset calls this again, but before the commit.
                self.is_resetting.set(true);
                statement.reset();
                self.is_resetting.set(false);
                self.on_statement_end(statement)
            }
            Some(Next::Continue) | None => true,
        }
    }

    #[inline(never)]
    pub fn on_row(&self, op: Op, database: Text<'_>, table: Text<'_>, rowid: i64) {
        self.record(|recorder, db| recorder.on_row(db, op, database, table, rowid));
    }

    #[inline(never)]
    pub fn on_commit(&self) {
        self.record(|recorder, db| recorder.on_commit(db));
    }

    #[cold]
    fn recover(&self, recorder: &mut Recorder) {
        contain(|| recorder.recover(&self.db));
    }
}
