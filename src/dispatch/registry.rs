//! Who listens to what, indexed by table and then by rowid. Only the dispatcher thread has it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use slab::Slab;

use super::listener::Listener;
use super::registration::Registration;
use crate::change::{Name, Table, TableName};

/// The listeners of one table name in one database, or in any.
#[derive(Default)]
pub(super) struct Audience {
    database: Option<Name>,
    pub whole_table: BTreeSet<usize>,
    pub by_rowid: HashMap<i64, BTreeSet<usize>>,
}

#[derive(Default)]
pub(super) struct Registry {
    pub listeners: Slab<Box<Listener>>,
    /// The key `None` holds those who listen to every table.
    audiences: HashMap<Option<Name>, Vec<Audience>>,
}

impl Registry {
    pub fn add(&mut self, listener: Box<Listener>) -> usize {
        let key = self.listeners.vacant_key();
        listener.registration.key.get_or_init(|| key);
        for table in &listener.tables {
            self.index(table, key);
        }
        self.listeners.insert(listener)
    }

    pub fn remove(&mut self, registration: &Arc<Registration>) -> Option<Box<Listener>> {
        let key = self.key_of(registration)?;
        let listener = self.listeners.remove(key);
        for table in &listener.tables {
            self.unindex(table, key);
        }
        Some(listener)
    }

    /// Replaces the tables that a listener hears.
    pub fn retune(&mut self, registration: &Arc<Registration>, tables: Vec<Table>) {
        let Some(key) = self.key_of(registration) else {
            return;
        };
        for table in &std::mem::take(&mut self.listeners[key].tables) {
            self.unindex(table, key);
        }
        for table in &tables {
            self.index(table, key);
        }
        self.listeners[key].tables = tables;
    }

    /// Everyone who may want to hear of a change to this table.
    pub fn audiences<'a>(&'a self, name: &'a TableName) -> impl Iterator<Item = &'a Audience> {
        let named = name.table.as_ref().and(self.audiences.get(&name.table));
        let unnamed = self.audiences.get(&None).filter(|_| !name.is_internal());
        let candidates = named.into_iter().chain(unnamed).flatten();
        candidates.filter(|it| it.database.is_none() || it.database == name.database)
    }

    pub fn observed_names(&self) -> impl Iterator<Item = TableName> {
        self.observed().map(|(name, _)| name)
    }

    pub fn observed_tables(&self) -> Vec<Table> {
        let describe = |(name, audience): (TableName, &Audience)| {
            let table = Table::whole(name);
            if audience.whole_table.is_empty() {
                return table.rows(audience.by_rowid.keys().copied());
            }
            table
        };
        let mut tables: Vec<Table> = self
            .observed()
            .filter(|(name, _)| !name.is_unreported())
            .map(describe)
            .collect();
        let fold = |name: Option<&str>| name.map(str::to_ascii_lowercase);
        tables.sort_by_cached_key(|table| (fold(table.name()), fold(table.database())));
        tables
    }

    fn key_of(&self, registration: &Arc<Registration>) -> Option<usize> {
        let key = *registration.key.get()?;
        Arc::ptr_eq(&self.listeners.get(key)?.registration, registration).then_some(key)
    }

    fn observed(&self) -> impl Iterator<Item = (TableName, &Audience)> {
        self.audiences.iter().flat_map(|(table, audiences)| {
            audiences.iter().map(|audience| {
                let (database, table) = (audience.database.clone(), table.clone());
                (TableName { database, table }, audience)
            })
        })
    }

    fn index(&mut self, table: &Table, key: usize) {
        if table.rowids().is_some_and(<[i64]>::is_empty) {
            return;
        }
        let database = &table.name.database;
        let audiences = self.audiences.entry(table.name.table.clone()).or_default();
        let position = audiences.iter().position(|it| it.database == *database);
        let audience = match position {
            Some(position) => &mut audiences[position],
            None => audiences.push_mut(Audience {
                database: database.clone(),
                ..Audience::default()
            }),
        };
        match table.rowids() {
            None => drop(audience.whole_table.insert(key)),
            Some(rowids) => {
                for &rowid in rowids {
                    audience.by_rowid.entry(rowid).or_default().insert(key);
                }
            }
        }
    }

    fn unindex(&mut self, table: &Table, key: usize) {
        let Some(audiences) = self.audiences.get_mut(&table.name.table) else {
            return;
        };
        audiences.retain_mut(|audience| {
            if audience.database == table.name.database {
                audience.remove(table.rowids().unwrap_or_default(), key);
            }
            !audience.whole_table.is_empty() || !audience.by_rowid.is_empty()
        });
        if audiences.is_empty() {
            self.audiences.remove(&table.name.table);
        }
    }
}

impl Audience {
    fn remove(&mut self, rowids: &[i64], key: usize) {
        self.whole_table.remove(&key);
        for &rowid in rowids {
            if let Entry::Occupied(mut keys) = self.by_rowid.entry(rowid) {
                keys.get_mut().remove(&key);
                if keys.get().is_empty() {
                    keys.remove();
                }
            }
        }
    }
}
