//! Listens on behalf of all queries that hold keys, and tells which of them a commit concerns.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::index::Index;
use super::intake::Intake;
use super::keys::Keys;
use super::plans::Plans;
use super::probes::Prober;
use crate::change::{Table, TableName};
use crate::connections::Connections;
use crate::dispatch::ObserverHandle;
use crate::error::Result;
use crate::live::reading::Reading;
use crate::live::sieve::{Run, Sieve};
use crate::watcher::Watcher;

pub(in crate::live) struct KeySieve {
    plans: Plans,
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
    held: BTreeMap<u64, Holding>,
    proposed: HashMap<u64, Holding>,
    /// `None` while no query holds a key, so that no values are read.
    intake: Option<Arc<Intake>>,
    /// Each table has its own, so that following one more costs the same among any number.
    observers: HashMap<TableName, ObserverHandle>,
}

#[derive(Default)]
struct Holding {
    keys: Keys,
    /// Of the query's last run.
    duration: Duration,
}

impl Holding {
    /// Each table once.
    fn tables(&self) -> impl Iterator<Item = &TableName> {
        HashSet::<_>::from_iter(self.keys.by_shape().map(|(shape, _)| &shape.table)).into_iter()
    }
}

impl KeySieve {
    pub fn new(
        connections: &Arc<Connections>,
        watcher: &Watcher,
        ask_for_sift: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            plans: Plans::default(),
            turn: Mutex::default(),
            state: Mutex::default(),
            ask_for_sift: Arc::new(ask_for_sift),
            connections: Arc::clone(connections),
            watcher: watcher.clone(),
        }
    }

    /// It fails once the watcher has shut down, and then no commit is owed.
    fn replace(&self, query: u64, keeps_proposed: bool) -> Result<()> {
        let mut state = self.state.lock();
        let new = state.proposed.remove(&query).filter(|_| keeps_proposed);
        let new = new.unwrap_or_default();
        let old = state.held.remove(&query).unwrap_or_default();
        let has_keys = !new.keys.is_empty();
        if old.keys.is_empty() && !has_keys {
            return Ok(());
        }
        state.index.remove(query, &old.keys);
        state.index.add(query, &new.keys);
        let intake = Arc::clone(state.intake.get_or_insert_with(|| self.new_intake()));
        intake.add(new.tables(), new.duration);
        for table in intake.remove(old.tables(), old.duration) {
            state.observers.remove(table);
        }
        let unheard = new.tables().filter(|it| !state.observers.contains_key(it));
        let unheard = Vec::from_iter(unheard.cloned());
        if has_keys {
            state.held.insert(query, new);
        }
        for table in unheard {
            let observer = self.listen(&intake, &table)?;
            state.observers.insert(table, observer);
        }
        if state.observers.is_empty() {
            state.intake = None;
        }
        drop(state);
        // A look that is under way may have passed these tables over, and has yet to notify.
        if has_keys {
            self.connections.follower().catch_up();
        }
        Ok(())
    }

    fn intake(&self) -> Option<Arc<Intake>> {
        self.state.lock().intake.clone()
    }

    fn new_intake(&self) -> Arc<Intake> {
        let intake = Arc::<Intake>::default();
        let reader: Weak<Intake> = Arc::downgrade(&intake);
        self.connections.follower().add_reader(reader);
        intake
    }

    fn listen(&self, intake: &Arc<Intake>, table: &TableName) -> Result<ObserverHandle> {
        let (intake, ask_for_sift) = (Arc::downgrade(intake), Arc::clone(&self.ask_for_sift));
        let observer = self
            .watcher
            .observe([Table::whole(table.clone())], move |change| {
                if let Some(intake) = intake.upgrade().filter(|_| !change.is_init()) {
                    intake.hear(change.changes());
                    ask_for_sift();
                }
            })?;
        Ok(observer.with_label("live queries by key"))
    }
}

impl Sieve for KeySieve {
    fn propose(&self, holder: u64, run: &Run<'_>) -> rusqlite::Result<Reading> {
        let (keys, mut reading) = self.plans.narrow(run, self.connections.follower())?;
        reading.keyed = keys.tables();
        let (state, duration) = (&mut *self.state.lock(), run.duration);
        match (state.held.get_mut(&holder), &state.intake) {
            (Some(held), Some(intake)) if held.keys == keys => {
                intake.add(held.tables(), duration);
                intake.remove(held.tables(), held.duration);
                held.duration = duration;
            }
            _ if keys.is_empty() => {}
            _ => {
                reading.has_new_keys = true;
                state.proposed.insert(holder, Holding { keys, duration });
            }
        }
        Ok(reading)
    }

    fn adopt(&self, holder: u64) {
        let _ = self.replace(holder, true);
    }

    fn forget(&self, holder: u64) {
        let _ = self.replace(holder, false);
    }

    fn is_behind(&self) -> bool {
        self.intake().is_some_and(|it| it.has_heard()) || self.turn.is_locked()
    }

    fn sift(&self, wake: &dyn Fn(u64, &TableName)) {
        let _turn = self.turn.lock();
        let Some(intake) = self.intake() else { return };
        let heard = intake.take_heard();
        let mut is_complete = match heard.is_empty() {
            true => self.connections.follower().catch_up(),
            false => self.connections.follower().catch_up_with_writer(),
        };

        let needs_connection = |table: &TableName| {
            self.state
                .lock()
                .index
                .shapes(table)
                .any(|it| it.0.needs_connection())
        };
        let needs_lookups = intake.tables_with_rows().iter().any(needs_connection);
        let mut snapshot = needs_lookups
            .then(|| self.connections.snapshot_after_commit().ok())
            .flatten();
        if snapshot.is_some() {
            // The snapshot may hold a later commit that has undone a link.
            is_complete = self.connections.follower().catch_up_with_writer();
            snapshot.take_if(|_| !is_complete);
        }
        if !is_complete {
            heard.iter().for_each(|table| intake.invalidate(table));
        }

        let (conn, mut woken) = (snapshot.as_mut().map(|it| &*it.conn()), BTreeMap::new());
        let mut prober = Prober::new(conn);
        for (table, rows) in intake.take_batch() {
            let shapes: Vec<_> = self.state.lock().index.shapes(&table).collect();
            let mut found = BTreeSet::new();
            for (shape, queries) in shapes {
                let probes = rows
                    .as_ref()
                    .and_then(|rows| prober.probes(&shape, rows, queries));
                self.state
                    .lock()
                    .index
                    .find(&shape, probes.as_deref(), &mut found);
            }
            woken.extend(found.into_iter().map(|it| (it, table.clone())));
        }
        drop(prober);
        drop(snapshot);
        woken
            .iter()
            .for_each(|(&holder, table)| wake(holder, table));
    }
}
