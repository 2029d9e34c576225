//! The plain writes that a program repeats, which may take the [shortcut](super::shortcut).
//!
//! Once a write has run the long way, its table and its effects are known until it is compiled
//! again or the schema cache's epoch moves. That holds from one transaction to the next: if another
//! connection changes the schema, SQLite ends the statement before its first row and compiles it
//! again.

use std::ffi::c_int;
use std::rc::Rc;

use super::pending::{Pending, Slot};
use crate::hooks::statement::WritePlan;
use crate::sqlite::{Statement, StatementId};

/// This is the size of rusqlite's cache of statements.
const MAX_KNOWN: usize = 16;

#[derive(Default)]
pub(super) struct Repeats {
    known: Vec<PlainWrite>,
    /// The schema cache's epoch, for which `known` holds.
    epoch: u64,
}

pub(super) struct PlainWrite {
    statement: StatementId,
    recompiles: c_int,
    pub plan: Rc<WritePlan>,
    /// Where its rows went, and the generation of the buffer that had this slot.
    slot: Option<(Slot, u64)>,
}

impl Repeats {
    pub fn learn(
        &mut self,
        statement: Statement<'_>,
        plan: Rc<WritePlan>,
        epoch: u64,
        pending: &Pending,
    ) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.known.clear();
        }
        self.forget(statement.id());
        let write = PlainWrite {
            statement: statement.id(),
            recompiles: statement.recompiles(),
            plan,
            slot: None,
        };
        if self.known.len() < MAX_KNOWN {
            self.known.push(write);
        } else if let Some(idle) = self.known.iter_mut().find(|it| it.slot(pending).is_none()) {
            *idle = write;
        }
    }

    /// Forgets a statement, because a new one may have taken over its address.
    pub fn forget(&mut self, statement: StatementId) {
        self.known.retain(|it| it.statement != statement);
    }

    /// Finds a statement that is starting. The index holds until something is learnt or forgotten.
    #[inline]
    pub fn find(&self, statement: Statement<'_>, epoch: u64) -> Option<(usize, &PlainWrite)> {
        let mut known = self.known.iter().enumerate();
        let (index, write) = known.find(|(_, it)| it.statement == statement.id())?;
        // A new statement at the address of a finalized one has not run yet.
        (self.epoch == epoch && statement.has_run() && statement.recompiles() == write.recompiles)
            .then_some((index, write))
    }

    pub fn at(&mut self, index: usize) -> &mut PlainWrite {
        &mut self.known[index]
    }
}

impl PlainWrite {
    /// The slot that it was given in the open transaction, if any.
    #[inline]
    pub fn slot(&self, pending: &Pending) -> Option<Slot> {
        let (slot, generation) = self.slot?;
        (generation == pending.generation()).then_some(slot)
    }

    pub fn keep_slot(&mut self, slot: Slot, pending: &Pending) {
        self.slot = Some((slot, pending.generation()));
    }
}
