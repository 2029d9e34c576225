//! A blocking receiver of the values of changed rows.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::change::{ChangeNotification, RowChange, RowChanges, Table, TableName, WhyInvalid};
use crate::dispatch::{Delivery, Limits, Mailbox, Parcel, Receiver, channel, receiver_methods};
use crate::error::Result;
use crate::follow::{CommitReader, Follower};
use crate::watcher::Watcher;

/// The bytes of values that count as one row against the limit on a backlog.
const BYTES_PER_ROW: usize = 64;

/// A queue of [`RowChanges`] for a thread to block on, from
/// [`Database::subscribe_values`](crate::Database::subscribe_values). Dropping it unsubscribes.
///
/// Its backlog has the [limits](crate::WatcherBuilder) of any subscription, where each 64 bytes of
/// values count as a row. Past them, one [`Op::Invalidate`](crate::Op::Invalidate) for each table
/// stands for later commits until it is received.
///
/// Once it is closed, or its database or watcher is gone, what is queued can still be received.
/// After that every call gives [`Error::Closed`](crate::Error::Closed) and iteration ends.
#[derive(Debug)]
#[must_use = "dropping the subscription unsubscribes"]
pub struct ValueSubscription {
    receiver: Receiver<RowChanges>,
}

struct ValueReader {
    tables: Vec<Table>,
    /// The databases that have files.
    files: Vec<String>,
    mailbox: Mutex<Mailbox<RowChanges>>,
    limits: Limits,
}

impl ValueSubscription {
    pub(super) fn start(
        follower: &Arc<Follower>,
        watcher: &Watcher,
        tables: Vec<Table>,
    ) -> Result<Self> {
        let (sender, receiver) = channel(crossbeam_channel::unbounded());
        let reader = Arc::new(ValueReader {
            tables: tables.clone(),
            files: follower.files().databases().map(str::to_owned).collect(),
            mailbox: Mutex::new(Mailbox::new(sender)),
            limits: watcher.dispatcher.inbox.limits,
        });
        let weak: Weak<ValueReader> = Arc::downgrade(&reader);
        let theirs = Arc::downgrade(follower);
        // The observer owns the reader, and counts as a listener, so that the files are followed.
        let observer = watcher.observe(tables, move |change| reader.hear(change, &theirs))?;
        let observer = observer.with_label("values").detach();
        follower.add_reader(weak);
        let receiver = receiver.on_close(move || observer.remove_deferred());
        Ok(Self { receiver })
    }

    /// Waits for the next commit.
    pub fn recv(&self) -> Result<RowChanges> {
        self.receiver.recv()
    }

    /// Like [`recv`](Self::recv), for an async program on any runtime. Dropping the future loses
    /// nothing.
    pub async fn recv_async(&self) -> Result<RowChanges> {
        self.receiver.recv_async().await
    }

    /// The next commit, if one is waiting.
    pub fn try_recv(&self) -> Result<Option<RowChanges>> {
        self.receiver.try_recv()
    }

    /// Waits for the next commit, or gives `None` after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<RowChanges>> {
        self.receiver.recv_timeout(timeout)
    }
}

receiver_methods!(ValueSubscription, RowChanges);

impl ValueReader {
    /// A database in memory and `temp` have no log, so only their notifications tell of a change.
    fn hear(&self, change: &ChangeNotification, follower: &Weak<Follower>) {
        let is_in_file = |table: &TableName| {
            self.files
                .iter()
                .any(|it| it.eq_ignore_ascii_case(table.database()))
        };
        let tables = change
            .changes()
            .names()
            .filter(|it| !change.is_init() && !is_in_file(it));
        let rows: Vec<_> = tables
            .map(|it| RowChange::invalidate(Arc::clone(it), WhyInvalid::NoWal))
            .collect();
        if !rows.is_empty()
            && let Some(follower) = follower.upgrade()
        {
            self.read(&follower.number(rows, change.is_external()));
        }
    }

    fn matches(&self, row: &RowChange) -> bool {
        let has_row = |table: &Table| {
            table
                .rowids()
                .zip(row.rowid)
                .is_none_or(|(all, id)| all.binary_search(&id).is_ok())
        };
        self.tables
            .iter()
            .any(|it| it.covers(&row.name) && has_row(it))
    }
}

impl CommitReader for ValueReader {
    fn most_rows(&self, table: &TableName) -> usize {
        let is_wanted = self.tables.iter().any(|it| it.covers(table)) && self.is_waiting();
        if is_wanted { usize::MAX } else { 0 }
    }

    fn is_waiting(&self) -> bool {
        self.mailbox.lock().sender().backlog().is_some()
    }

    fn read(&self, changes: &RowChanges) {
        let mut ours = changes.clone();
        if !changes.iter().all(|row| self.matches(row)) {
            ours.rows = changes
                .iter()
                .filter(|row| self.matches(row))
                .cloned()
                .collect();
        }
        if !ours.rows.is_empty()
            && self.mailbox.lock().deliver(ours, &self.limits) == Delivery::BeganMerging
        {
            log::warn!(
                "a subscription to values is too far behind: its tables are being invalidated"
            );
        }
    }

    fn close(&self) {
        self.mailbox.lock().sender().close();
    }
}

impl Parcel for RowChanges {
    fn weight(&self) -> usize {
        self.iter().map(RowChange::bytes).sum::<usize>() / BYTES_PER_ROW
    }

    fn tables(&self) -> impl Iterator<Item = &Arc<TableName>> {
        self.rows
            .chunk_by(|a, b| a.name == b.name)
            .map(|rows| &rows[0].name)
    }

    fn is_external(&self) -> bool {
        self.is_external
    }

    fn stand_in(&self, tables: Vec<Arc<TableName>>) -> Self {
        Self {
            rows: tables
                .into_iter()
                .map(|it| RowChange::invalidate(it, WhyInvalid::Backlog))
                .collect(),
            ..*self
        }
    }
}
