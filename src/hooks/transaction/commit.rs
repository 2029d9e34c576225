//! The life of a transaction: its savepoints, its place in commit order, and its end.

use std::sync::Arc;

use super::pending::{Mark, Pending};
use crate::change::{Name, TableName};
use crate::dispatch::{Inbox, Ticket};
use crate::sqlite::Db;

pub(crate) struct Transaction {
    pub pending: Pending,
    savepoints: Vec<(Name, Mark)>,
    phase: Phase,
    inbox: Arc<Inbox>,
}

enum Phase {
    Open,
    /// The commit hook has run, and the commit may or may not be readable yet.
    Committing(Option<Ticket>),
}

impl Transaction {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            pending: Pending::new(inbox.limits.transaction_rows),
            savepoints: Vec::new(),
            phase: Phase::Open,
            inbox,
        }
    }

    pub fn is_committing(&self) -> bool {
        matches!(self.phase, Phase::Committing(_))
    }

    pub fn open_savepoint(&mut self, name: Name) {
        self.savepoints.push((name, self.pending.mark()));
    }

    pub fn release(&mut self, name: &Name) {
        if let Some(position) = self.savepoint(name) {
            self.savepoints.truncate(position);
        }
    }

    pub fn roll_back_to(&mut self, db: &Db, name: &Name) {
        let Some(position) = self.savepoint(name) else {
            self.savepoints.clear();
            return self.pending.blur(Mark::default());
        };
        self.savepoints.truncate(position + 1);
        let is_undone = |table: &TableName| db.can_roll_back(table.database());
        self.pending
            .blur_except(self.savepoints[position].1, is_undone);
    }

    /// This runs under the write lock, so tickets are taken in commit order. A ticket holds up
    /// every later commit, so it is taken only if the end will be announced.
    pub fn begin_commit(&mut self, end_will_be_announced: bool) {
        let reserve = |inbox: &Inbox| end_will_be_announced.then(|| inbox.reserve())?;
        self.phase = Phase::Committing(self.reopen().or_else(|| reserve(&self.inbox)));
    }

    /// The commit failed and left the transaction open.
    pub fn abandon_commit(&mut self) {
        if let Some(ticket) = self.reopen() {
            self.inbox.fill(ticket, None);
        }
    }

    pub fn roll_back(&mut self) {
        if self.is_committing() {
            // The commit failed while writing, and one of several files may have got through.
            self.pending.blur(Mark::default());
        } else {
            self.pending.clear();
        }
        // SQLite keeps its savepoints when the RELEASE that was to commit fails.
        for (_, mark) in &mut self.savepoints {
            *mark = self.pending.mark();
        }
    }

    /// The transaction is over: publishes whatever a rollback has not discarded.
    pub fn end(&mut self) {
        if !self.is_committing() && !self.pending.is_empty() {
            // Neither the commit hook nor the rollback hook has run, so the rows are in doubt.
            self.pending.blur(Mark::default());
        }
        self.savepoints.clear();
        match (self.reopen(), self.pending.take()) {
            (Some(ticket), changes) => self.inbox.fill(ticket, changes),
            // After a shutdown nobody is left to tell.
            (None, Some(changes)) => drop(self.inbox.publish(changes)),
            (None, None) => {}
        }
    }

    fn reopen(&mut self) -> Option<Ticket> {
        match std::mem::replace(&mut self.phase, Phase::Open) {
            Phase::Open => None,
            Phase::Committing(ticket) => ticket,
        }
    }

    fn savepoint(&self, name: &Name) -> Option<usize> {
        self.savepoints.iter().rposition(|(open, _)| open == name)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.is_committing() {
            self.end();
        }
    }
}
