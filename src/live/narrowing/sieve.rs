//! Listens on behalf of all queries that hold keys, and tells which of them a commit concerns.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::index::Index;
use super::intake::Intake;
use super::keys::Keys;
use super::lookup::touched_keys;
use crate::change::{Table, TableName};
use crate::connections::{Connections, Urgency};
use crate::dispatch::ObserverHandle;
use crate::error::Result;
use crate::watcher::Watcher;

pub(in crate::live) struct Sieve {
    /// Held for the length of a sift, which may wait for a reader. Taken first.
    turn: Mutex<()>,
    state: Mutex<State>,
    ask_for_sift: Arc<dyn Fn() + Send + Sync>,
    connections: Arc<Connections>,
    watcher: Watcher,
}

#[derive(Default)]
struct State {
    index: Index,
    /// `None` while no query holds a key, so that no values are read.
    listening: Option<(Arc<Intake>, ObserverHandle)>,
}

impl Sieve {
    pub fn new(
        connections: &Arc<Connections>,
        watcher: &Watcher,
        ask_for_sift: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            turn: Mutex::default(),
            state: Mutex::default(),
            ask_for_sift: Arc::new(ask_for_sift),
            connections: Arc::clone(connections),
            watcher: watcher.clone(),
        }
    }

    /// Replaces a query's keys. A commit is then either sifted against the new keys, or among the
    /// notifications that are queued already. It fails once the watcher has shut down.
    pub fn replace(&self, query: u64, old: &Keys, new: &Keys) -> Result<()> {
        let mut state = self.state.lock();
        if state.listening.is_none() && !new.is_empty() {
            state.listening = Some(self.listen()?);
        }
        state.index.remove(query, old);
        state.index.add(query, new);
        if let Some((intake, observer)) = &state.listening
            && let Some(followed) = intake.count(tables(new), tables(old))
        {
            match followed.is_empty() {
                true => state.listening = None,
                false => observer.listen_to(followed.into_iter().map(Table::whole).collect()),
            }
        }
        drop(state);
        // A look that is under way may have passed these tables over, and has yet to notify.
        if !new.is_empty() {
            self.connections.follower().catch_up();
        }
        Ok(())
    }

    /// Whether a commit has been heard whose queries may not have been woken yet.
    pub fn is_behind(&self) -> bool {
        self.intake().is_some_and(|it| it.has_heard()) || self.turn.is_locked()
    }

    /// Wakes the queries that the commits so far concern. The caller must not hold a snapshot.
    pub fn sift(&self, wake: impl Fn(u64)) {
        let _turn = self.turn.lock();
        let Some(intake) = self.intake() else { return };
        let heard = intake.take_heard();
        let mut is_complete = match heard.is_empty() {
            true => self.connections.follower().catch_up(),
            false => self.connections.follower().catch_up_with_writer(),
        };

        let is_tied = |table: &TableName| {
            self.state
                .lock()
                .index
                .shapes(table)
                .any(|it| it.0.tie.is_some())
        };
        let needs_lookups = intake.tables_with_rows().iter().any(is_tied);
        let mut snapshot = needs_lookups
            .then(|| self.connections.snapshot(Urgency::Background).ok())
            .flatten();
        if snapshot.is_some() {
            // The snapshot may hold a later commit that has undone a link.
            is_complete = self.connections.follower().catch_up_with_writer();
            snapshot.take_if(|_| !is_complete);
        }
        if !is_complete {
            heard.iter().for_each(|table| intake.invalidate(table));
        }

        let (conn, mut woken) = (snapshot.as_mut().map(|it| &*it.conn()), BTreeSet::new());
        for (table, rows) in intake.take_batch() {
            let shapes: Vec<_> = self.state.lock().index.shapes(&table).collect();
            for (shape, queries) in shapes {
                let keys = rows
                    .as_ref()
                    .and_then(|rows| touched_keys(&shape, rows, queries, conn));
                self.state
                    .lock()
                    .index
                    .find(&shape, keys.as_deref(), &mut woken);
            }
        }
        drop(snapshot);
        woken.into_iter().for_each(wake);
    }

    fn intake(&self) -> Option<Arc<Intake>> {
        self.state
            .lock()
            .listening
            .as_ref()
            .map(|it| Arc::clone(&it.0))
    }

    fn listen(&self) -> Result<(Arc<Intake>, ObserverHandle)> {
        let intake = Arc::new(Intake::default());
        let (weak, ask_for_sift): (Weak<Intake>, _) =
            (Arc::downgrade(&intake), Arc::clone(&self.ask_for_sift));
        self.connections.follower().add_reader(weak.clone());
        let observer = self.watcher.observe(Vec::<Table>::new(), move |change| {
            if let Some(intake) = weak.upgrade().filter(|_| !change.is_init()) {
                intake.hear(change.changes());
                ask_for_sift();
            }
        })?;
        Ok((intake, observer.with_label("live queries by key")))
    }
}

fn tables(keys: &Keys) -> impl Iterator<Item = &TableName> {
    keys.by_shape().map(|(shape, _)| &shape.table)
}
