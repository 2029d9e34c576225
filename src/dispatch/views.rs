//! Warns of listeners that name a view. Commits change tables, so they would wait in vain.

use std::collections::{HashMap, HashSet};

use super::listener::Listener;
use crate::change::Name;

/// The views of each database, as a watched connection last saw them.
#[derive(Default)]
pub(super) struct Views(HashMap<Name, HashSet<Name>>);

impl Views {
    pub fn update<'a>(
        &mut self,
        database: Name,
        views: HashSet<Name>,
        listeners: impl Iterator<Item = &'a Listener>,
    ) {
        let known = self.0.remove(&database).unwrap_or_default();
        let new = &views - &known;
        if !new.is_empty() {
            listeners.for_each(|listener| warn(listener, &database, &new));
        }
        self.0.insert(database, views);
    }

    pub fn check(&self, listener: &Listener) {
        for (database, views) in &self.0 {
            warn(listener, database, views);
        }
    }
}

fn warn(listener: &Listener, database: &Name, views: &HashSet<Name>) {
    let tables = listener.tables.iter().map(|table| &table.name);
    let here = tables.filter(|it| it.database.as_ref().is_none_or(|it| it == database));
    for view in here.filter_map(|it| views.get(it.table.as_ref()?)) {
        log::warn!(
            "{listener} will not hear of {view:?}, which is a view: name its tables instead"
        );
    }
}
