//! What one run has read: some tables by name, and others by key.

use std::sync::Arc;

use super::dependency::{Dependency, WhyWhole};
use super::interests::Interests;
use crate::change::{Columns, Table};

#[derive(Default)]
pub(super) struct Reading {
    /// What the query listens to by itself.
    pub interests: Interests,
    /// What the sieve listens to for it.
    pub keyed: Vec<Arc<dyn KeyedTable>>,
    /// The sieve has proposed other keys than those that it holds for the query.
    pub has_new_keys: bool,
    /// For each of the interests, in their order.
    reasons: Vec<WhyWhole>,
    why_all_columns: Vec<(Table, WhyWhole)>,
}

/// One way in which the sieve follows a table. Queries share these.
pub(super) trait KeyedTable: Send + Sync {
    fn table(&self) -> Table;

    fn read(&self) -> &Columns;

    /// Each as `table.column`.
    fn key_columns(&self) -> Vec<String>;
}

impl Reading {
    pub fn whole(interests: &Interests, why: WhyWhole) -> Self {
        let mut reading = Self::default();
        reading.extend(interests, why);
        reading
    }

    pub fn add(&mut self, table: &Table, columns: &Columns, why: WhyWhole) {
        self.interests.add(table, columns);
        self.reasons.resize(self.interests.iter().len(), why);
    }

    pub fn extend(&mut self, interests: &Interests, why: WhyWhole) {
        interests
            .iter()
            .for_each(|(table, columns)| self.add(table, columns, why));
    }

    pub fn explain_all_columns(&mut self, reasons: &[(Table, WhyWhole)]) {
        for reason in reasons {
            if !self.why_all_columns.contains(reason) {
                self.why_all_columns.push(reason.clone());
            }
        }
    }

    /// The interests, together with the whole of each table that is followed by key.
    pub fn without_keys(&self) -> Interests {
        let mut all = self.interests.clone();
        self.keyed
            .iter()
            .for_each(|it| all.add(&it.table(), it.read()));
        all
    }

    /// Every query follows the schema, so that is left out.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let mut ways: Vec<(Table, Vec<String>, Option<WhyWhole>, Columns)> = Vec::new();
        let whole = (self.interests.iter().zip(&self.reasons))
            .map(|((table, read), why)| (table.clone(), Vec::new(), Some(*why), read));
        let keyed = (self.keyed.iter()).map(|it| (it.table(), it.key_columns(), None, it.read()));
        for (table, keys, why, read) in whole.chain(keyed).filter(|it| !it.0.name.is_schema()) {
            match (ways.iter_mut()).find(|it| (&it.0, &it.1, it.2) == (&table, &keys, why)) {
                Some(same) => same.3.add(read),
                None => ways.push((table, keys, why, read.clone())),
            }
        }
        let mut all = Vec::from_iter(ways.into_iter().map(|(table, keys, why, read)| {
            let reason = (self.why_all_columns.iter()).find(|it| it.0.name == table.name);
            let reason = reason
                .map(|it| it.1)
                .or(why)
                .unwrap_or(WhyWhole::NotUnderstood);
            Dependency::new(table, keys, why, &read, reason)
        }));
        all.sort_by_cached_key(ToString::to_string);
        all
    }
}
