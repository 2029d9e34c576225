//! The life of a transaction: its savepoints, its place in commit order, and its end.

use std::sync::Arc;

use super::pending::{Mark, Pending};
use crate::change::{Name, TableName};
use crate::dispatch::{Inbox, Ticket};
use crate::sqlite::Db;

pub(crate) struct Transaction {
    pub pending: Pending,
    savepoints: Vec<(Name, Mark)>,
    /// The commit hook has run, and the commit may or may not be readable yet.
    committing: bool,
    ticket: Option<Ticket>,
    pub inbox: Arc<Inbox>,
}

impl Transaction {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            pending: Pending::new(inbox.limits.transaction_rows),
            savepoints: Vec::new(),
            committing: false,
            ticket: None,
            inbox,
        }
    }

    pub fn is_committing(&self) -> bool {
        self.committing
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

    /// Called under the write lock, which is what makes the ticket's order the commit order.
    /// A ticket holds up every later commit, so it is taken only if the end will be announced.
    pub fn begin_commit(&mut self, end_will_be_announced: bool) {
        self.committing = true;
        if end_will_be_announced && self.ticket.is_none() {
            self.ticket = self.inbox.reserve();
        }
    }

    /// The commit failed and left the transaction open.
    pub fn abandon_commit(&mut self) {
        self.committing = false;
        if let Some(ticket) = self.ticket.take() {
            self.inbox.fill(ticket, None);
        }
    }

    pub fn roll_back(&mut self) {
        if self.committing {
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
        if !self.committing && !self.pending.is_empty() {
            // Neither hook has told how it ended.
            self.pending.blur(Mark::default());
        }
        self.committing = false;
        self.savepoints.clear();
        match (self.ticket.take(), self.pending.take()) {
            (Some(ticket), changes) => self.inbox.fill(ticket, changes),
            // After a shutdown nobody is left to tell.
            (None, Some(changes)) => drop(self.inbox.publish(changes)),
            (None, None) => {}
        }
    }

    fn savepoint(&self, name: &Name) -> Option<usize> {
        self.savepoints.iter().rposition(|(open, _)| open == name)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.committing {
            self.end();
        }
    }
}
