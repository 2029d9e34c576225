//! Passes what a look finds to listeners as notifications, and to sinks as values.

use std::sync::Arc;

use rusqlite::Connection;

use super::file::File;
use super::sinks::{Sinks, ValueSink};
use crate::change::{ChangeSet, Op, TableName};
use crate::dispatch::Inbox;
use crate::wal::{Position, Report, Wanted};

/// Who made the commits that lie past the ledger's position.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::database) enum Origin {
    Outside,
    /// The first is the local writer's, and others have followed at once.
    FirstIsLocal,
    /// Any of them may be local, and heard already.
    Unsure,
}

/// Those who hear of what one look finds.
pub(super) struct Audience<'a> {
    pub inbox: &'a Inbox,
    pub all_sinks: &'a Sinks,
    /// Those that were there as the look began.
    pub sinks: Vec<Arc<dyn ValueSink>>,
    /// False at the first look after a time without listeners, whose commits nobody is to hear.
    pub is_present: bool,
}

impl Audience<'_> {
    pub fn pass_local(&self, file: &mut File, lookout: &Connection, end: Position) {
        self.pass(file, lookout, end, None, |report, _| {
            self.give_values(report, false)
        });
    }

    pub fn pass_outside(
        &self,
        file: &mut File,
        lookout: &Connection,
        end: Position,
        mut origin: Origin,
    ) {
        let rowids = self
            .is_present
            .then_some(self.inbox.limits.transaction_rows);
        self.pass(
            file,
            lookout,
            end,
            rowids,
            |mut report, is_exact| match origin {
                Origin::FirstIsLocal if is_exact => {
                    origin = Origin::Outside;
                    self.give_values(report, false);
                }
                Origin::Outside => self.tell(report),
                Origin::FirstIsLocal | Origin::Unsure => {
                    // Rows that were heard already must not be named again, after later ones.
                    report.changes =
                        ChangeSet::whole_tables(Op::Invalidate, report.changes.names().cloned());
                    origin = Origin::Unsure;
                    self.tell(report);
                }
            },
        );
    }

    fn pass(
        &self,
        file: &mut File,
        lookout: &Connection,
        end: Position,
        rowids: Option<usize>,
        each: impl FnMut(Report, bool),
    ) {
        let most_rows = |table: &TableName| {
            self.sinks
                .iter()
                .map(|it| it.most_rows(table))
                .max()
                .unwrap_or(0)
        };
        let values = (!self.sinks.is_empty()).then_some(&most_rows as _);
        file.advance(lookout, end, Wanted { rowids, values }, each);
    }

    /// Values come first, so that whoever hears the notification finds them delivered.
    pub fn tell(&self, mut report: Report) {
        if !self.is_present {
            return;
        }
        let mut changes = std::mem::take(&mut report.changes);
        self.give_values(report, true);
        if changes.tables.is_empty() {
            changes.push_whole_table(Op::Invalidate, Arc::new(TableName::unreported()), false);
        }
        changes.external = true;
        // After a shutdown nobody is left to tell.
        let _ = self.inbox.publish(changes);
    }

    fn give_values(&self, report: Report, is_external: bool) {
        self.all_sinks
            .deliver(&self.sinks, report.values, is_external);
    }
}
