//! Who wants the values of changed rows.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::change::{RowChange, RowChanges, TableName};

pub(crate) trait ValueSink: Send + Sync {
    /// How many changed rows of a table are worth reading. Past that, it gets an Invalidate.
    fn most_rows(&self, table: &TableName) -> usize;

    /// Whether it waits for each commit. Otherwise it asks for a look when it needs one.
    fn is_waiting(&self) -> bool;

    /// Gets every commit in turn, perhaps with tables that it does not want.
    fn deliver(&self, changes: &RowChanges);

    /// The database is gone.
    fn close(&self) {}
}

#[derive(Default)]
pub(in crate::database) struct Sinks {
    sinks: Mutex<Vec<Weak<dyn ValueSink>>>,
    pub commits: Arc<AtomicU64>,
}

impl Sinks {
    pub(super) fn add(&self, sink: Weak<dyn ValueSink>) {
        self.sinks.lock().push(sink);
    }

    pub fn present(&self) -> Vec<Arc<dyn ValueSink>> {
        let mut sinks = self.sinks.lock();
        sinks.retain(|sink| sink.strong_count() > 0);
        sinks.iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn deliver(
        &self,
        to: &[Arc<dyn ValueSink>],
        rows: Vec<RowChange>,
        is_external: bool,
    ) {
        if !rows.is_empty() && !to.is_empty() {
            let commit = self.commits.fetch_add(1, Ordering::Relaxed) + 1;
            let changes = RowChanges {
                rows: rows.into(),
                commit,
                is_external,
            };
            to.iter().for_each(|sink| sink.deliver(&changes));
        }
    }
}

impl Drop for Sinks {
    fn drop(&mut self) {
        self.present().iter().for_each(|sink| sink.close());
    }
}
