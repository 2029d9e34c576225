//! The part of the triggers that reports the rows which REPLACE evicts.
//!
//! REPLACE deletes rows without firing delete triggers. So before a write, the rows that it clashes
//! with are copied to a scratch table, and afterwards those that are gone become events. A write
//! without a clash runs only the conditions. The statements avoid temporary tables, which SQLite
//! would set up anew for each row.

use super::image::{Imager, literal};
use super::shape::UniqueKey;
use crate::sqlite::{Column, ROWID_NAMES, Term, quote};

/// Entries outlive an ignored write. Each write keeps the newest of its own statement, since it may
/// be a cascade or a trigger of a REPLACE that has yet to use them.
const KEPT_ENTRIES: usize = 16;

/// The time stands still for the length of a statement, so it tells that statement's entries.
const STAMP: &str = "julianday('now')";

/// What stands before the place in the schema at which an index was found.
const HINT: &str = "FROM sqlite_master WHERE rowid = ";

pub(super) struct Clashes<'a> {
    pub rows: Imager<'a>,
    /// Both are quoted.
    pub table: String,
    pub scratch: String,
}

impl Clashes<'_> {
    pub fn scratch_columns(&self) -> String {
        format!("({}, key, image, stamp)", self.slots().join(", "))
    }

    /// Deleting a recent entry of the running statement reports it, by `event`. A row that clashes
    /// in two keys has two entries, and the last reports it. This trigger outlives a table that is
    /// dropped, and would fail every later ALTER TABLE if it named that table.
    pub fn on_evict(&self, event: &str) -> String {
        let scratch = &self.scratch;
        format!(
            "AFTER DELETE ON {scratch} WHEN old.stamp = {STAMP} AND old.rowid > ifnull({}, 0) \
             AND NOT EXISTS (SELECT 1 FROM {scratch} WHERE stamp = old.stamp AND {}) BEGIN {event} END",
            self.last_forgotten(),
            self.rows.is_same(&self.slots(), &self.slots_of("old")),
        )
    }

    pub fn before_insert(&self) -> String {
        format!("BEFORE INSERT ON {} {}", self.table, self.note("1"))
    }

    pub fn before_update(&self) -> String {
        let own = Vec::from_iter(self.rows.shape.identity.iter().map(|it| it.sql.clone()));
        let is_own = self.rows.is_same(&own, &self.rows.identity("old"));
        let note = self.note(&format!("NOT ({is_own})"));
        format!(
            "BEFORE UPDATE {}ON {} {note}",
            self.of_key_columns(),
            self.table
        )
    }

    pub fn after_insert(&self) -> String {
        format!("AFTER INSERT ON {} {}", self.table, self.report("1", ""))
    }

    /// An entry for the updated row itself follows the row.
    pub fn after_update(&self) -> String {
        let is_own = self.rows.is_same(&self.slots(), &self.rows.identity("old"));
        let follow = format!(
            "UPDATE {} SET ({}, key, image) = ({}, {}, {}) WHERE {is_own};",
            self.scratch,
            self.slots().join(", "),
            self.rows.identity("new").join(", "),
            self.rows.key("new"),
            self.rows.image("new"),
        );
        let report = self.report(&format!("NOT ({is_own})"), &follow);
        format!("AFTER UPDATE ON {} {report}", self.table)
    }

    /// With `recursive_triggers` on, REPLACE does fire delete triggers, which report the row.
    pub fn after_delete(&self) -> String {
        let (table, scratch) = (&self.table, &self.scratch);
        format!(
            "AFTER DELETE ON {table} WHEN EXISTS (SELECT 1 FROM {scratch}) \
             BEGIN UPDATE {scratch} SET stamp = 0 WHERE {}; DELETE FROM {scratch} WHERE stamp != {STAMP}; END",
            self.rows.is_same(&self.slots(), &self.rows.identity("old")),
        )
    }

    /// It does no harm to note too many, since only those that are gone are reported.
    fn note(&self, condition: &str) -> String {
        let (table, scratch, rows) = (&self.table, &self.scratch, self.rows);
        let others = rows
            .shape
            .unique_keys
            .iter()
            .map(|it| self.lookup(&it.terms, Some(it), condition));
        let lookups = Vec::from_iter(
            [self.lookup(&rows.shape.identity, None, condition)]
                .into_iter()
                .chain(others),
        );
        let named = rows.shape.identity.iter().zip(self.slots());
        let named =
            Vec::from_iter(named.map(|(it, slot)| format!("{} AS {slot}", it.sql))).join(", ");
        let clashes = lookups.iter().map(|it| format!("(SELECT 1 {it})"));
        let found = lookups
            .iter()
            .map(|it| format!("SELECT * FROM (SELECT {named} {it})"));
        format!(
            "WHEN {} BEGIN INSERT INTO {scratch} SELECT {}, {}, {}, {STAMP} \
             FROM ({}) AS found CROSS JOIN {table} AS t WHERE {}; \
             DELETE FROM {scratch} WHERE stamp != {STAMP} OR rowid <= {}; END",
            Vec::from_iter(clashes).join(" OR "),
            rows.identity("t").join(", "),
            rows.key("t"),
            rows.image("t"),
            Vec::from_iter(found).join(" UNION ALL "),
            rows.is_same(&rows.identity("t"), &self.slots_of("found")),
            self.last_forgotten(),
        )
    }

    fn last_forgotten(&self) -> String {
        let kept = KEPT_ENTRIES + self.rows.shape.unique_keys.len();
        format!("(SELECT max(rowid) FROM {}) - {kept}", self.scratch)
    }

    /// The clauses that find the row with the new row's value of a key.
    fn lookup(&self, terms: &[Term], key: Option<&UniqueKey>, condition: &str) -> String {
        let partial = key.and_then(|it| it.condition.as_ref());
        let equal = |it: &Term| {
            let value = self.new_value(it, partial);
            format!("({}) = {value} COLLATE {}", it.sql, it.collation)
        };
        let tests = partial.map(|it| format!("({it})")).into_iter();
        let tests = Vec::from_iter(tests.chain(terms.iter().map(equal))).join(" AND ");
        // Once another program has dropped the index, the lookup would scan the table for each row.
        let limit = key
            .and_then(|it| it.droppable.as_ref())
            .map(|(name, place)| {
                let name = literal(name);
                format!(
                    " LIMIT CASE WHEN (SELECT name {HINT}{place}) = {name} THEN 1 \
                 ELSE EXISTS (SELECT 1 FROM sqlite_master WHERE name = {name}) END"
                )
            });
        format!(
            "FROM {} WHERE {tests} AND {condition}{}",
            self.table,
            limit.unwrap_or_default()
        )
    }

    /// The entry under the new row's identity is gone although that identity is there.
    fn report(&self, condition: &str, afterwards: &str) -> String {
        let (table, scratch, rows) = (&self.table, &self.scratch, self.rows);
        let slots = self.slots_of(scratch);
        format!(
            "WHEN EXISTS (SELECT 1 FROM {scratch}) BEGIN DELETE FROM {scratch} WHERE stamp != {STAMP} \
             OR {condition} AND ({} OR NOT EXISTS (SELECT 1 FROM {table} AS t WHERE {})); {afterwards} END",
            rows.is_same(&slots, &rows.identity("new")),
            rows.is_same(&rows.identity("t"), &slots),
        )
    }

    /// Spares the updates that set no column of a key, if every key is made of plain columns.
    fn of_key_columns(&self) -> String {
        let shape = self.rows.shape;
        let is_plain = |it: &Term| it.column.is_some_and(|it| !shape.columns[it].is_generated);
        let keys = &shape.unique_keys;
        if !keys
            .iter()
            .all(|it| it.condition.is_none() && it.terms.iter().all(is_plain))
        {
            return String::new();
        }
        let names = shape
            .primary_key
            .iter()
            .map(|it| quote(it))
            .chain(ROWID_NAMES.map(String::from));
        let terms = keys
            .iter()
            .flat_map(|it| &it.terms)
            .map(|it| it.sql.clone());
        format!("OF {} ", Vec::from_iter(names.chain(terms)).join(", "))
    }

    /// What a term of a unique key will be in the row that is being written.
    fn new_value(&self, term: &Term, partial: Option<&String>) -> String {
        let value = |column: &Column| match (quote(&column.name), fallback(column)) {
            (name, Some(fallback)) => format!("ifnull(new.{name}, {fallback})"),
            (name, None) => format!("new.{name}"),
        };
        match term.column.map(|index| &self.rows.shape.columns[index]) {
            Some(column) if !column.is_generated => value(column),
            None if std::ptr::eq(term, &self.rows.shape.identity[0]) => format!("new.{}", term.sql),
            // Naming every column also makes SQLite load the inputs of a generated one.
            _ => {
                let row = self
                    .rows
                    .shape
                    .columns
                    .iter()
                    .map(|it| format!("{} AS {}", value(it), quote(&it.name)));
                // An expression may fail for a row that its index leaves out.
                let guard = partial
                    .filter(|_| term.column.is_none())
                    .map_or("1", |it| it);
                format!(
                    "(SELECT CASE WHEN {guard} THEN {} END FROM (SELECT {}) AS {})",
                    term.sql,
                    row.collect::<Vec<_>>().join(", "),
                    self.table
                )
            }
        }
    }

    fn slots(&self) -> Vec<String> {
        (0..self.rows.shape.identity.len())
            .map(|index| format!("k{index}"))
            .collect()
    }

    fn slots_of(&self, entry: &str) -> Vec<String> {
        self.slots()
            .iter()
            .map(|it| format!("{entry}.{it}"))
            .collect()
    }
}

/// The literal that REPLACE puts in place of a NULL.
fn fallback(column: &Column) -> Option<&str> {
    let is_literal =
        |sql: &&str| sql.starts_with(|c: char| c.is_ascii_digit() || "'-+".contains(c));
    let default = column.default.as_deref().filter(is_literal);
    default.filter(|_| column.is_not_null)
}

/// The parts of a trigger around its hints, which VACUUM makes wrong at no cost but speed.
pub(super) fn without_hints(trigger: &str) -> impl Iterator<Item = &str> {
    trigger
        .split(HINT)
        .map(|it| it.trim_start_matches(|c: char| c.is_ascii_digit()))
}
