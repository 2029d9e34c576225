//! The short way for a plain write that is repeated within a transaction.
//!
//! Once a statement has run the long way, its table and its effects are known for as long as the
//! transaction holds the write lock and no definition runs. A repeat then only appends its rows.
//! As soon as anything else happens, the recorder turns it into an ordinary run.

use std::ffi::c_int;
use std::rc::Rc;

use super::execution::Execution;
use super::pending::{Mark, Pending, Slot};
use crate::hooks::statement::{Action, WritePlan};
use crate::sqlite::{Db, Statement, StatementId};

/// This is enough for a loop that writes to several tables.
const MAX_KNOWN: usize = 8;

#[derive(Default)]
pub(crate) struct Repeats {
    known: Vec<PlainWrite>,
    /// The schema cache's epoch, for which `known` holds.
    epoch: u64,
    taken: Option<Taken>,
}

struct PlainWrite {
    statement: StatementId,
    recompiles: c_int,
    slot: Slot,
    plan: Rc<WritePlan>,
}

struct Taken {
    index: usize,
    statement: StatementId,
    slot: Slot,
    mark: Mark,
    has_rows: bool,
}

impl Repeats {
    pub fn learn(&mut self, statement: Statement<'_>, slot: Slot, plan: Rc<WritePlan>, epoch: u64) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.known.clear();
        }
        if self.known.len() < MAX_KNOWN {
            self.known.push(PlainWrite {
                statement: statement.id(),
                recompiles: statement.recompiles(),
                slot,
                plan,
            });
        }
    }

    /// Forgets a statement, because a new one may have taken over its address.
    pub fn forget(&mut self, statement: StatementId) {
        self.known.retain(|it| it.statement != statement);
    }

    pub fn clear(&mut self) {
        self.known.clear();
    }

    #[inline]
    pub fn start(&mut self, statement: Statement<'_>, pending: &Pending, epoch: u64) -> bool {
        let Some(index) = self
            .known
            .iter()
            .position(|it| it.statement == statement.id())
        else {
            return false;
        };
        let known = &self.known[index];
        let is_same = statement.has_run() && statement.recompiles() == known.recompiles;
        if !is_same || self.epoch != epoch || self.taken.is_some() {
            return false;
        }
        self.taken = Some(Taken {
            index,
            statement: known.statement,
            slot: known.slot,
            mark: pending.mark(),
            has_rows: false,
        });
        true
    }

    /// Where a row goes, if a shortcut is being taken.
    #[inline]
    pub fn row(&mut self) -> Option<Slot> {
        let taken = self.taken.as_mut()?;
        taken.has_rows = true;
        Some(taken.slot)
    }

    /// Ends the statement if it has plainly succeeded.
    #[inline]
    pub fn end(&mut self, db: &Db, statement: Statement<'_>) -> bool {
        let is_done =
            |it: &mut Taken| it.statement == statement.id() && it.has_rows && db.changes() > 0;
        self.taken.take_if(is_done).is_some()
    }

    /// The run that the statement would have by now, had it gone the long way.
    #[inline]
    pub fn leave(&mut self, db: &Db) -> Option<Execution> {
        let taken = self.taken.take()?;
        let action = Action::Write(Rc::clone(&self.known[taken.index].plan));
        // The count has moved only if the statement has ended with rows, which is known anyway.
        let run = Execution::starting_at(taken.statement, action, taken.mark, db.total_changes());
        Some(if taken.has_rows { run.with_rows() } else { run })
    }
}
