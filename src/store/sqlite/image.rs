//! SQL expressions for a row of a tracked table: its identity, its key and its JSON.
//!
//! In each, `row` is `new`, `old`, or an alias of the table.

use super::shape::TrackedShape;
use crate::sqlite::quote;
use crate::store::tracker::Recording;

#[derive(Clone, Copy)]
pub(super) struct Imager<'a> {
    pub shape: &'a TrackedShape,
    pub recording: &'a Recording,
}

impl Imager<'_> {
    pub fn identity(&self, row: &str) -> Vec<String> {
        let terms = self.shape.identity.iter();
        terms.map(|it| format!("{row}.{}", it.sql)).collect()
    }

    /// Whether two identities are equal.
    pub fn is_same(&self, left: &[String], right: &[String]) -> String {
        let pairs = left.iter().zip(right).zip(&self.shape.identity);
        let tests =
            pairs.map(|((left, right), it)| format!("{left} = {right} COLLATE {}", it.collation));
        tests.collect::<Vec<_>>().join(" AND ")
    }

    pub fn key(&self, row: &str) -> String {
        let value = |column: &String| format!("{row}.{}", quote(column));
        match &self.shape.primary_key[..] {
            [] => format!("({} || '')", self.identity(row)[0]),
            [column] if self.shape.has_rowid_alias => format!("({} || '')", value(column)),
            [column] => {
                let value = value(column);
                format!(
                    "(CASE typeof({value}) WHEN 'blob' THEN lower(hex({value})) \
                     WHEN 'real' THEN {} ELSE {value} END || '')",
                    json(&value)
                )
            }
            columns => {
                let values = columns.iter().map(|it| json(&value(it)));
                format!(
                    "('[' || {} || ']')",
                    Vec::from_iter(values).join(" || ',' || ")
                )
            }
        }
    }

    /// The columns that events have, in order.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        let names = self.shape.columns.iter().map(|it| &*it.name);
        names.filter(|name| {
            !self
                .recording
                .excluded
                .iter()
                .any(|it| it.eq_ignore_ascii_case(name))
        })
    }

    /// Concatenates, since `json_object` takes few arguments, refuses blobs and rounds floats.
    pub fn image(&self, row: &str) -> String {
        let member = |(index, name)| {
            let before = if index > 0 { "," } else { "{" };
            format!("{} || {}", label(before, name), self.value(row, name))
        };
        let mut parts = Vec::from_iter(self.columns().enumerate().map(member));
        parts.push(literal(if parts.is_empty() { "{}" } else { "}" }));
        balanced(&parts, " || ")
    }

    /// Whether an update has changed anything that events have.
    pub fn has_changed(&self) -> String {
        let tests = self.columns().map(differs).chain([self.has_moved()]);
        balanced(&Vec::from_iter(tests), " OR ")
    }

    /// The key and the columns that an update has changed. A row that has moved is given whole,
    /// since a snapshot that is under way may never meet it.
    pub fn changes(&self, row: &str) -> String {
        let member = |name: &str| {
            let member = format!("{} || {}", label(",", name), self.value(row, name));
            match self.shape.primary_key.iter().any(|it| it == name) {
                true => member,
                false => format!("CASE WHEN {} THEN {member} ELSE '' END", differs(name)),
            }
        };
        let members = Vec::from_iter(self.columns().map(member).chain([literal("")]));
        format!(
            "CASE WHEN {} THEN {} ELSE '{{' || substr({}, 2) || '}}' END",
            self.has_moved(),
            self.image(row),
            balanced(&members, " || "),
        )
    }

    fn has_moved(&self) -> String {
        let is_same = self.is_same(&self.identity("old"), &self.identity("new"));
        format!(
            "NOT ({is_same}) OR {} IS NOT {}",
            self.key("old"),
            self.key("new")
        )
    }

    fn value(&self, row: &str, column: &str) -> String {
        let value = format!("{row}.{}", quote(column));
        match self.shape.has_rowid_alias && self.shape.primary_key[0] == column {
            true => value,
            false => json(&value),
        }
    }
}

/// Exactly: 'a' differs from 'A' under any collation, and 1 from 1.0.
fn differs(column: &str) -> String {
    let name = quote(column);
    format!(
        "(old.{name} IS NOT new.{name} COLLATE BINARY OR typeof(old.{name}) != typeof(new.{name}))"
    )
}

/// The literal that comes before a column's value.
pub(super) fn label(before: &str, column: &str) -> String {
    literal(&format!("{before}{}:", serde_json::Value::from(column)))
}

/// A tree of operations, to stay far below SQLite's limit on the depth of expressions.
fn balanced(parts: &[String], operator: &str) -> String {
    if parts.len() <= 32 {
        return format!("({})", parts.join(operator));
    }
    let (left, right) = parts.split_at(parts.len() / 2);
    format!(
        "({}{operator}{})",
        balanced(left, operator),
        balanced(right, operator)
    )
}

/// A float that is the quotient of a small integer and a million has a short form that is exact.
/// Joining '' to text keeps the result of a JSON function from being embedded as JSON.
fn json(v: &str) -> String {
    format!(
        "CASE typeof({v}) WHEN 'integer' THEN {v} WHEN 'text' THEN json_quote({v} || '') \
         WHEN 'blob' THEN '{{\"$blob\":\"' || lower(hex({v})) || '\"}}' \
         WHEN 'real' THEN CASE \
         WHEN abs({v}) < 1e9 AND round({v} * 1e6) / 1e6 = {v} THEN printf('%!.15g', {v}) \
         WHEN {v} = 9e999 THEN '{{\"$real\":\"Infinity\"}}' \
         WHEN {v} = -9e999 THEN '{{\"$real\":\"-Infinity\"}}' \
         ELSE printf('%!.18g', {v}) END ELSE 'null' END"
    )
}

pub(super) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
