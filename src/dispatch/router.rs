//! Works out which part of a commit each listener hears.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::registry::{Audience, Registry};
use crate::change::{ChangeNotification, ChangeSet, Op, TableName};

/// Why a listener hears of a commit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Match {
    /// It listens to all of the table with this index.
    Table(u32),
    /// It listens to the row at this position.
    Entry(u32),
}

/// Holds nothing between commits but the capacity of its buffer.
#[derive(Default)]
pub(super) struct Router {
    matches: Vec<(usize, Match)>,
}

impl Router {
    /// Appends each matching listener's key and notification to `deliveries`. The cost follows
    /// the size of the commit and the number of matches, not the size of the registry.
    pub fn route(
        &mut self,
        registry: &Registry,
        mut changes: ChangeSet,
        deliveries: &mut Vec<(usize, ChangeNotification)>,
    ) {
        if changes.names().any(|name| name.is_pattern()) {
            changes = expand_patterns(registry, &changes);
        }
        self.find_matches(registry, &changes);
        let mut parts = Parts::new(changes);
        for matches in self.matches.chunk_by(|a, b| a.0 == b.0) {
            deliveries.push((matches[0].0, ChangeNotification::new(parts.get(matches))));
        }
    }

    fn find_matches(&mut self, registry: &Registry, changes: &ChangeSet) {
        self.matches.clear();
        // These are in the order of their tables, which the search below needs.
        let mut row_audiences: Vec<(u32, &Audience)> = Vec::new();
        for (table, name) in (0..).zip(changes.names()) {
            for audience in registry.audiences(name) {
                let keys = audience.whole_table.iter();
                self.matches
                    .extend(keys.map(|&key| (key, Match::Table(table))));
                if !audience.by_rowid.is_empty() {
                    row_audiences.push((table, audience));
                }
            }
        }
        if !row_audiences.is_empty() {
            for (position, entry) in (0..).zip(&changes.entries) {
                let start = row_audiences.partition_point(|&(table, _)| table < entry.table);
                let audiences = row_audiences[start..].iter();
                for (_, audience) in audiences.take_while(|&&(table, _)| table == entry.table) {
                    let matched = |&key| (key, Match::Entry(position));
                    if entry.op == Op::Invalidate {
                        let keys = audience.by_rowid.values().flatten();
                        self.matches.extend(keys.map(matched));
                    } else if let Some(keys) = audience.by_rowid.get(&entry.rowid) {
                        self.matches.extend(keys.iter().map(matched));
                    }
                }
            }
        }
        self.matches.sort_unstable();
        self.matches.dedup();
    }
}

/// The distinct parts of one commit, each built once and shared.
struct Parts {
    whole: Arc<ChangeSet>,
    built: HashMap<Vec<Match>, Arc<ChangeSet>>,
    /// Where each table's entries are. Filled when first needed.
    positions: Vec<Vec<u32>>,
}

impl Parts {
    fn new(changes: ChangeSet) -> Self {
        Self {
            whole: Arc::new(changes),
            built: HashMap::new(),
            positions: Vec::new(),
        }
    }

    /// `matches` is sorted, so tables come before entries.
    fn get(&mut self, matches: &[(usize, Match)]) -> Arc<ChangeSet> {
        let tables = matches.partition_point(|(_, it)| matches!(it, Match::Table(_)));
        let entries = matches.len() - tables;
        if tables == self.whole.tables.len() || entries == self.whole.entries.len() {
            return Arc::clone(&self.whole);
        }
        let matches: Vec<Match> = matches.iter().map(|&(_, it)| it).collect();
        if let Some(part) = self.built.get(&matches) {
            return Arc::clone(part);
        }
        let part = Arc::new(self.build(&matches));
        self.built.insert(matches, Arc::clone(&part));
        part
    }

    fn build(&mut self, matches: &[Match]) -> ChangeSet {
        let mut chosen = Vec::new();
        for &matched in matches {
            match matched {
                Match::Table(table) => chosen.extend_from_slice(self.positions_of(table)),
                Match::Entry(position) => chosen.push(position),
            }
        }
        chosen.sort();
        chosen.dedup();
        let entries = chosen.iter().map(|&at| self.whole.entries[at as usize]);
        self.whole.select(entries)
    }

    fn positions_of(&mut self, table: u32) -> &[u32] {
        if self.positions.is_empty() {
            self.positions.resize(self.whole.tables.len(), Vec::new());
            for (position, entry) in (0..).zip(&self.whole.entries) {
                self.positions[entry.table as usize].push(position);
            }
        }
        &self.positions[table as usize]
    }
}

/// Replaces each Invalidate that leaves its table or database open by one for every observed
/// table that it covers.
fn expand_patterns(registry: &Registry, changes: &ChangeSet) -> ChangeSet {
    let is_exact = |table: u32| !changes.tables[table as usize].name.is_pattern();
    let exact = changes.entries.iter().filter(|entry| is_exact(entry.table));
    let mut expanded = changes.select(exact.copied());
    let mut seen = HashSet::new();
    for pattern in changes.tables.iter().filter(|it| it.name.is_pattern()) {
        for observed in registry.observed_names() {
            let Some(mut name) = pattern.name.intersect(&observed) else {
                continue;
            };
            name.database.get_or_insert_with(|| "main".into());
            let name: Arc<TableName> = Arc::new(name);
            if seen.insert(Arc::clone(&name)) {
                expanded.push_whole_table(Op::Invalidate, name, pattern.merged);
            }
        }
    }
    expanded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listeners_of_the_same_tables_share_one_copy() {
        let names = ["a", "b"].map(|table| Arc::new(TableName::new("main", table)));
        let mut parts = Parts::new(ChangeSet::whole_tables(Op::Invalidate, names));
        let both = parts.get(&[(0, Match::Table(0)), (0, Match::Table(1))]);
        assert!(Arc::ptr_eq(&both, &parts.whole));
        let [first, second] = [1, 2].map(|key| parts.get(&[(key, Match::Table(1))]));
        assert!(Arc::ptr_eq(&first, &second));
        assert_eq!(
            first.names().map(|it| it.table()).collect::<Vec<_>>(),
            ["b"]
        );
    }
}
