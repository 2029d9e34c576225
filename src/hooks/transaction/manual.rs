//! The thread-local buffers behind `Watcher::record`, for drivers that have hooks of their own.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use super::pending::Pending;
use crate::change::{Columns, Op, TableName};
use crate::dispatch::Inbox;
use crate::error::{Error, Result};

struct Buffer {
    /// The weak reference keeps another watcher from reusing the address.
    inbox: Weak<Inbox>,
    pending: Pending,
    last_table: Arc<TableName>,
}

thread_local! {
    /// One for each watcher on which this thread has uncommitted records.
    static BUFFERS: RefCell<Vec<Buffer>> = const { RefCell::new(Vec::new()) };
}

impl Buffer {
    fn is_for(&self, inbox: &Arc<Inbox>) -> bool {
        self.inbox.as_ptr() == Arc::as_ptr(inbox)
    }
}

pub(crate) fn record(
    inbox: &Arc<Inbox>,
    op: Op,
    database: &str,
    table: &str,
    rowid: Option<i64>,
) -> Result<()> {
    if op == Op::Init {
        return Err(Error::invalid("op", "Init is not a change"));
    }
    with_buffers(|buffers| {
        let buffer = match buffers.iter().position(|buffer| buffer.is_for(inbox)) {
            Some(position) => &mut buffers[position],
            None => {
                buffers.retain(|buffer| buffer.inbox.strong_count() > 0);
                buffers.push_mut(Buffer {
                    inbox: Arc::downgrade(inbox),
                    pending: Pending::new(inbox.limits.transaction_rows),
                    last_table: Arc::new(TableName::new(database, table)),
                })
            }
        };
        if (buffer.last_table.database(), buffer.last_table.table()) != (database, table) {
            buffer.last_table = Arc::new(TableName::new(database, table));
        }
        match rowid.filter(|_| op.names_a_row()) {
            Some(rowid) => {
                let slot = buffer.pending.touch(&buffer.last_table, &Columns::Any);
                buffer.pending.push_row(slot, op, rowid);
            }
            None => buffer.pending.invalidate(&buffer.last_table, &Columns::Any),
        }
    })
}

pub(crate) fn notify_committed(inbox: &Arc<Inbox>, did_commit: bool) -> Result<()> {
    let buffer = with_buffers(|buffers| {
        let position = buffers.iter().position(|buffer| buffer.is_for(inbox))?;
        Some(buffers.swap_remove(position))
    })?;
    let changes = buffer
        .filter(|_| did_commit)
        .and_then(|mut it| it.pending.take());
    changes.map_or(Ok(()), |changes| inbox.announce(changes))
}

/// Fails only in the destructor of another thread-local, once this one is gone.
fn with_buffers<T>(work: impl FnOnce(&mut Vec<Buffer>) -> T) -> Result<T> {
    let outcome = BUFFERS.try_with(|buffers| work(&mut buffers.borrow_mut()));
    outcome.map_err(|_| Error::Closed)
}
