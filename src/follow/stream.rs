//! The one way by which commits leave this folder, in the order in which they were made.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::change::{ChangeSet, Op, RowChange, RowChanges, TableName};
use crate::dispatch::Inbox;
use crate::wal::Report;

/// Reads the stream: every commit to the files, whoever made it, with rowids and values.
pub(crate) trait CommitReader: Send + Sync {
    /// How many changed rows of a table are worth decoding. Past that, it gets an Invalidate.
    fn most_rows(&self, table: &TableName) -> usize;

    /// Whether it waits for each commit. Otherwise it asks for a look when it needs one.
    fn is_waiting(&self) -> bool;

    /// The commit may include tables that only other readers want.
    fn read(&self, commit: &RowChanges);

    /// Called when the database is gone.
    fn close(&self) {}
}

/// Who has made a run of commits.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    /// The hooks have announced them, so only their values are news.
    Local,
    Outside,
    /// The first is the local writer's, and others have followed at once.
    FirstIsLocal,
    /// Any of them may be local, and announced already.
    Unsure,
}

pub(super) struct Stream {
    inbox: Arc<Inbox>,
    readers: Mutex<Vec<Weak<dyn CommitReader>>>,
    commits: AtomicU64,
}

/// Those who get what one look finds.
#[derive(Default)]
pub(super) struct Recipients<'a> {
    /// `None` for commits from a time without listeners, which nobody is to hear.
    stream: Option<&'a Stream>,
    readers: Vec<Arc<dyn CommitReader>>,
}

impl Stream {
    pub fn new(inbox: &Arc<Inbox>) -> Self {
        Self {
            inbox: Arc::clone(inbox),
            readers: Mutex::default(),
            commits: AtomicU64::new(0),
        }
    }

    /// Every reader has a listener too, so nothing needs to be read while this is false.
    pub fn has_listeners(&self) -> bool {
        self.inbox.has_listeners()
    }

    pub fn add(&self, reader: Weak<dyn CommitReader>) {
        self.readers.lock().push(reader);
    }

    pub fn recipients(&self) -> Recipients<'_> {
        let mut readers = self.readers.lock();
        readers.retain(|reader| reader.strong_count() > 0);
        Recipients {
            stream: Some(self),
            readers: readers.iter().filter_map(Weak::upgrade).collect(),
        }
    }

    pub fn number(&self, rows: Vec<RowChange>, is_external: bool) -> RowChanges {
        RowChanges {
            rows: rows.into(),
            commit: self.commits.fetch_add(1, Ordering::Relaxed) + 1,
            is_external,
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.recipients().readers.iter().for_each(|it| it.close());
    }
}

impl Recipients<'_> {
    pub fn are_none(&self) -> bool {
        self.stream.is_none()
    }

    pub fn want_values(&self) -> bool {
        !self.readers.is_empty()
    }

    pub fn wait_for_values(&self) -> bool {
        self.readers.iter().any(|it| it.is_waiting())
    }

    pub fn most_rows(&self, table: &TableName) -> usize {
        let each = self.readers.iter().map(|it| it.most_rows(table));
        each.max().unwrap_or(0)
    }

    /// How many rowids a notification may name, or `None` if there is to be none.
    pub fn most_rowids(&self, origin: Origin) -> Option<usize> {
        let stream = self.stream.filter(|_| origin != Origin::Local)?;
        Some(stream.inbox.limits.transaction_rows)
    }

    /// The readers come before the dispatcher, so that whoever hears the notification finds the
    /// values delivered.
    pub fn send(&self, report: Report, origin: Origin) {
        let Some(stream) = self.stream else { return };
        if !report.values.is_empty() && self.want_values() {
            let commit = stream.number(report.values, origin != Origin::Local);
            self.readers.iter().for_each(|it| it.read(&commit));
        }
        let mut changes = match origin {
            Origin::Local => return,
            Origin::Outside => report.changes,
            // Rows that were announced already must not be named again, after later ones.
            Origin::FirstIsLocal | Origin::Unsure => {
                ChangeSet::whole_tables(Op::Invalidate, report.changes.names().cloned())
            }
        };
        if changes.tables.is_empty() {
            changes.push_whole_table(Op::Invalidate, Arc::new(TableName::unreported()), false);
        }
        changes.external = true;
        // After a shutdown nobody is left to tell.
        let _ = stream.inbox.publish(changes);
    }
}
