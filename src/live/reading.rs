//! What one run has read: some tables by name, and others by key.

use super::dependency::{Dependency, WhyWhole};
use super::interests::Interests;
use crate::change::{Columns, Table};

#[derive(Default)]
pub(super) struct Reading {
    /// What the query listens to by itself.
    pub interests: Interests,
    /// What the sieve listens to for it.
    pub keyed: Vec<KeyedTable>,
    /// The sieve has proposed other keys than those that it holds for the query.
    pub has_new_keys: bool,
    /// For each of the interests, in their order.
    reasons: Vec<WhyWhole>,
}

pub(super) struct KeyedTable {
    pub table: Table,
    pub read: Columns,
    pub key_columns: Vec<String>,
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

    /// The interests, together with the whole of each table that is followed by key.
    pub fn without_keys(&self) -> Interests {
        let mut all = self.interests.clone();
        self.keyed
            .iter()
            .for_each(|it| all.add(&it.table, &it.read));
        all
    }

    /// Every query follows the schema, so that is left out.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let tables = self
            .interests
            .iter()
            .zip(&self.reasons)
            .filter(|((table, _), _)| !table.name.is_schema());
        let whole = tables.map(|((table, _), why)| Dependency::by_table(table.clone(), *why));
        let by_keys =
            |it: &KeyedTable| Dependency::by_keys(it.table.clone(), it.key_columns.clone());
        let mut all: Vec<_> = whole.chain(self.keyed.iter().map(by_keys)).collect();
        all.sort_by_cached_key(ToString::to_string);
        all.dedup();
        all
    }
}
