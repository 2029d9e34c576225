//! What one run has read: some tables by name, and others by key.

use super::dependency::{Dependency, WhyWhole};
use super::interests::Interests;
use super::narrowing::Keys;
use crate::change::{Columns, Table};

#[derive(Default)]
pub(super) struct Reading {
    /// What the query listens to by itself.
    pub interests: Interests,
    /// What the sieve listens to for it.
    pub keys: Keys,
    /// For each of the interests, in their order.
    reasons: Vec<WhyWhole>,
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
        self.keys
            .tables()
            .for_each(|(table, columns)| all.add(&table, columns));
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
        let mut all: Vec<_> = whole.chain(self.keys.dependencies()).collect();
        all.sort_by_cached_key(ToString::to_string);
        all.dedup();
        all
    }
}
