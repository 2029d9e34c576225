//! What a subscriber receives.

use std::iter::FusedIterator;
use std::sync::Arc;
use std::{fmt, slice};

use super::{ChangeSet, ChangedTable, Entry, Op, Table, Update};

/// The part of one commit that a subscriber asked to hear.
///
/// Cloning is cheap, and subscribers of the same tables share one copy of the updates.
#[derive(Clone)]
pub struct ChangeNotification {
    changes: Arc<ChangeSet>,
    is_init: bool,
}

impl ChangeNotification {
    pub(crate) fn new(changes: Arc<ChangeSet>) -> Self {
        let is_init = false;
        Self { changes, is_init }
    }

    pub(crate) fn init(tables: &[Table]) -> Self {
        let named = tables.iter().filter(|table| table.name().is_some());
        let mut seen = std::collections::HashSet::new();
        let names = named
            .map(|table| &table.name)
            .filter(|name| seen.insert(*name));
        let changes = ChangeSet::whole_tables(Op::Init, names.cloned().map(Arc::new));
        Self {
            changes: Arc::new(changes),
            is_init: true,
        }
    }

    pub(crate) fn changes(&self) -> &ChangeSet {
        &self.changes
    }

    /// The changes, in the order in which they were made. A row that was changed twice appears
    /// twice, and a table can have both named rows and an [`Op::Invalidate`].
    pub fn updates(&self) -> Updates<'_> {
        Updates {
            tables: &self.changes.tables,
            entries: self.changes.entries.iter(),
        }
    }

    /// Whether this is the first notification, which stands for no commit. It holds one
    /// [`Op::Init`] for each table that was subscribed to by name.
    pub fn is_init(&self) -> bool {
        self.is_init
    }

    /// Whether a limit turned rows into [`Op::Invalidate`]. Such a notification may stand for
    /// several commits. See [`WatcherBuilder`](crate::WatcherBuilder) for the limits.
    pub fn is_merged(&self) -> bool {
        self.changes.tables.iter().any(|table| table.merged)
    }

    /// Whether a connection or process outside a [`Database`](crate::Database) made the commit.
    /// Its rows are [read from the WAL](crate::guide::other_programs). Where they cannot be, tables
    /// are invalidated, and the notification may stand for several commits.
    pub fn is_external(&self) -> bool {
        self.changes.external
    }
}

impl fmt::Debug for ChangeNotification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeNotification")
            .field("updates", &self.updates())
            .field("is_init", &self.is_init())
            .field("is_merged", &self.is_merged())
            .field("is_external", &self.is_external())
            .finish()
    }
}

impl<'a> IntoIterator for &'a ChangeNotification {
    type Item = Update<'a>;
    type IntoIter = Updates<'a>;

    fn into_iter(self) -> Updates<'a> {
        self.updates()
    }
}

/// The iterator of [`ChangeNotification::updates`].
#[derive(Clone)]
pub struct Updates<'a> {
    tables: &'a [ChangedTable],
    entries: slice::Iter<'a, Entry>,
}

impl<'a> Updates<'a> {
    /// Whether no updates are left.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn update(&self, entry: &Entry) -> Update<'a> {
        Update {
            op: entry.op,
            name: &self.tables[entry.table as usize].name,
            rowid: entry.rowid,
        }
    }
}

impl<'a> Iterator for Updates<'a> {
    type Item = Update<'a>;

    #[inline]
    fn next(&mut self) -> Option<Update<'a>> {
        self.entries.next().map(|entry| self.update(entry))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.entries.size_hint()
    }
}

impl DoubleEndedIterator for Updates<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.entries.next_back().map(|entry| self.update(entry))
    }
}

impl ExactSizeIterator for Updates<'_> {}

impl FusedIterator for Updates<'_> {}

impl fmt::Debug for Updates<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
