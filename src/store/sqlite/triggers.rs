//! Writes the triggers of a tracked table, in SQL that any program's SQLite can run.
//!
//! REPLACE deletes rows without firing delete triggers. So before each write, the rows that it
//! clashes with are copied to a scratch table, and afterwards those that are gone become events.

use super::shape::{Column, Shape, Term};
use crate::sqlite::quote;

/// Entries outlive an ignored write. Each write keeps the newest of its own statement, since it may
/// be a cascade or a trigger of a REPLACE that has yet to use them.
const KEPT_ENTRIES: usize = 16;

const NOW: &str = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) * 1000";

/// A table or a trigger.
#[derive(PartialEq)]
pub(super) struct Object {
    pub name: String,
    pub sql: String,
}

/// The names of everything that tracking adds for a table, the scratch table first.
pub(super) fn names(table: &str) -> [String; 7] {
    [
        "clashes",
        "evict",
        "preinsert",
        "preupdate",
        "insert",
        "update",
        "delete",
    ]
    .map(|role| format!("rowwatch_{role}:{table}"))
}

pub(super) fn objects(shape: &Shape, excluded: &[String]) -> Vec<Object> {
    let names = names(&shape.name);
    let writer = Writer::new(shape, excluded);
    let Writer { table, scratch, .. } = &writer;
    let definitions = [
        format!("({}, key, image, gone, stamp)", writer.slots().join(", ")),
        format!(
            "AFTER UPDATE OF gone ON {scratch} BEGIN {} END",
            writer.on_evict()
        ),
        format!(
            "BEFORE INSERT ON {table} BEGIN {} END",
            writer.before_insert()
        ),
        format!(
            "BEFORE UPDATE ON {table} BEGIN {} END",
            writer.before_update()
        ),
        format!(
            "AFTER INSERT ON {table} BEGIN {} END",
            writer.after_insert()
        ),
        format!(
            "AFTER UPDATE ON {table} BEGIN {} END",
            writer.after_update()
        ),
        format!(
            "AFTER DELETE ON {table} BEGIN {} END",
            writer.after_delete()
        ),
    ];
    let object = |(index, (name, definition)): (usize, (String, String))| {
        let kind = if index == 0 { "TABLE" } else { "TRIGGER" };
        let sql = format!("CREATE {kind} {} {definition}", quote(&name));
        Object { name, sql }
    };
    names
        .into_iter()
        .zip(definitions)
        .enumerate()
        .map(object)
        .collect()
}

/// The statement that appends one event, from an expression for each of its parts.
pub(super) fn append(event_type: &str, key: &str, payload: &str, metadata: &str) -> String {
    format!(
        "INSERT INTO rowwatch_events (seq, time, type, key, payload, metadata) VALUES (\
         max(ifnull((SELECT max(seq) FROM rowwatch_events), 0), (SELECT issued FROM rowwatch_meta)) + 1, \
         {NOW}, {event_type}, {key}, {payload}, {metadata});"
    )
}

/// Selects the key, the image and the identity of each row, in the order of the identity. With
/// `has_start`, it begins after the identity that is bound.
pub(super) fn select_rows(shape: &Shape, excluded: &[String], has_start: bool) -> String {
    let writer = Writer::new(shape, excluded);
    let identity = writer.identity("t");
    let collate = |values: Vec<String>| {
        let pairs = values.iter().zip(&shape.identity);
        Vec::from_iter(pairs.map(|(value, it)| format!("{value} COLLATE {}", it.collation)))
            .join(", ")
    };
    let start = collate(vec!["?".to_owned(); identity.len()]);
    let columns = identity.join(", ");
    format!(
        "SELECT {}, {}, {columns} FROM {} AS t WHERE {} ORDER BY {}",
        writer.key("t"),
        writer.image("t"),
        writer.table,
        if has_start {
            format!("({columns}) > ({start})")
        } else {
            "1".to_owned()
        },
        collate(identity),
    )
}

/// Whether the events of an installed trigger have this column.
pub(super) fn records(trigger: &str, column: &str) -> bool {
    let label = |comma| literal(&format!("{comma}{}:", serde_json::Value::from(column)));
    ["", ","]
        .into_iter()
        .any(|comma| trigger.contains(&format!("|| {} ||", label(comma))))
}

/// In the methods, `row` is `new`, `old`, or the alias `t` of the table.
struct Writer<'a> {
    shape: &'a Shape,
    excluded: &'a [String],
    table: String,
    scratch: String,
}

impl<'a> Writer<'a> {
    fn new(shape: &'a Shape, excluded: &'a [String]) -> Self {
        let [scratch, ..] = names(&shape.name);
        Self {
            shape,
            excluded,
            table: quote(&shape.name),
            scratch: quote(&scratch),
        }
    }

    fn on_evict(&self) -> String {
        let event = self.event("delete", "old.key", "old.image", "'null'", "NULL");
        format!(
            "{event} DELETE FROM {} WHERE rowid = old.rowid;",
            self.scratch
        )
    }

    fn before_insert(&self) -> String {
        format!("{} {}", self.forget_old_clashes(), self.note_clashes("1"))
    }

    fn before_update(&self) -> String {
        let is_same = self.is_same(&self.identity("t"), &self.identity("old"));
        format!(
            "{} {}",
            self.forget_old_clashes(),
            self.note_clashes(&format!("NOT ({is_same})"))
        )
    }

    /// The time stands still for the length of a statement.
    fn forget_old_clashes(&self) -> String {
        let scratch = &self.scratch;
        format!(
            "DELETE FROM {scratch} WHERE stamp != julianday('now') \
             OR rowid <= (SELECT max(rowid) FROM {scratch}) - {KEPT_ENTRIES};"
        )
    }

    fn after_insert(&self) -> String {
        let event = self.event(
            "insert",
            &self.key("new"),
            "'null'",
            &self.image("new"),
            "NULL",
        );
        format!("{} {event}", self.report_evictions("1"))
    }

    fn after_update(&self) -> String {
        let (old_key, key, image) = (self.key("old"), self.key("new"), self.image("new"));
        let is_ours = self.is_same(&self.slots(), &self.identity("old"));
        let moved = self.slots().into_iter().zip(self.identity("new"));
        let moved: String = moved
            .map(|(slot, value)| format!("{slot} = {value}, "))
            .collect();
        let metadata = format!(
            "CASE WHEN {old_key} IS NOT {key} THEN '{{\"old_key\":' || json_quote({old_key}) || '}}' END"
        );
        format!(
            "{} UPDATE {} SET {moved}key = {key}, image = {image} WHERE {is_ours}; {}",
            self.report_evictions(&format!("NOT ({is_ours})")),
            self.scratch,
            self.event("update", &key, &self.image("old"), &image, &metadata),
        )
    }

    /// With `recursive_triggers` on, REPLACE does fire this.
    fn after_delete(&self) -> String {
        let is_ours = self.is_same(&self.slots(), &self.identity("old"));
        let event = self.event(
            "delete",
            &self.key("old"),
            &self.image("old"),
            "'null'",
            "NULL",
        );
        format!("DELETE FROM {} WHERE {is_ours}; {event}", self.scratch)
    }

    /// It does no harm to note too many, since only those that are gone are reported.
    fn note_clashes(&self, condition: &str) -> String {
        let (table, scratch, identity) = (&self.table, &self.scratch, self.identity("t"));
        let keys = self
            .shape
            .unique_keys
            .iter()
            .map(|it| (&it.terms, it.condition.as_ref()));
        let lookups =
            [(&self.shape.identity, None)]
                .into_iter()
                .chain(keys)
                .map(|(terms, partial)| {
                    let equal = |it: &Term| {
                        format!(
                            "({}) = {} COLLATE {}",
                            it.sql,
                            self.new_value(it, partial),
                            it.collation
                        )
                    };
                    let tests: Vec<_> = partial
                        .map(|it| format!("({it})"))
                        .into_iter()
                        .chain(terms.iter().map(equal))
                        .collect();
                    let found = self.shape.identity.iter().enumerate();
                    let found: Vec<_> = found
                        .map(|(index, it)| format!("{} AS f{index}", it.sql))
                        .collect();
                    format!(
                        "SELECT {} FROM {table} WHERE {}",
                        found.join(", "),
                        tests.join(" AND ")
                    )
                });
        let found: Vec<_> = (0..identity.len())
            .map(|index| format!("found.f{index}"))
            .collect();
        format!(
            "INSERT INTO {scratch} SELECT {}, {}, {}, 0, julianday('now') FROM ({}) AS found CROSS JOIN {table} AS t \
             WHERE {} AND {condition} AND NOT EXISTS (SELECT 1 FROM {scratch} WHERE {});",
            identity.join(", "),
            self.key("t"),
            self.image("t"),
            lookups.collect::<Vec<_>>().join(" UNION "),
            self.is_same(&identity, &found),
            self.is_same(&self.slots(), &identity),
        )
    }

    fn report_evictions(&self, condition: &str) -> String {
        let (table, scratch) = (&self.table, &self.scratch);
        let slots: Vec<_> = self
            .slots()
            .iter()
            .map(|it| format!("{scratch}.{it}"))
            .collect();
        format!(
            "UPDATE {scratch} SET gone = 1 WHERE {condition} \
             AND ({} OR NOT EXISTS (SELECT 1 FROM {table} AS t WHERE {}));",
            self.is_same(&slots, &self.identity("new")),
            self.is_same(&self.identity("t"), &slots),
        )
    }

    fn event(&self, op: &str, key: &str, old: &str, new: &str, metadata: &str) -> String {
        let payload = format!("'{{\"old\":' || {old} || ',\"new\":' || {new} || '}}'");
        append(
            &literal(&format!("{}.{op}", self.shape.name)),
            key,
            &payload,
            metadata,
        )
    }

    /// What a term of a unique key will be in the row that is being written.
    fn new_value(&self, term: &Term, partial: Option<&String>) -> String {
        let value = |column: &Column| match (quote(&column.name), &column.fallback) {
            (name, Some(fallback)) => format!("ifnull(new.{name}, {fallback})"),
            (name, None) => format!("new.{name}"),
        };
        match term.column.map(|index| &self.shape.columns[index]) {
            Some(column) if !column.is_generated => value(column),
            None if std::ptr::eq(term, &self.shape.identity[0]) => format!("new.{}", term.sql),
            // Naming every column also makes SQLite load the inputs of a generated one.
            _ => {
                let row = self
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
        (0..self.shape.identity.len())
            .map(|index| format!("k{index}"))
            .collect()
    }

    fn identity(&self, row: &str) -> Vec<String> {
        self.shape
            .identity
            .iter()
            .map(|it| format!("{row}.{}", it.sql))
            .collect()
    }

    fn is_same(&self, left: &[String], right: &[String]) -> String {
        let pairs = left.iter().zip(right).zip(&self.shape.identity);
        let tests =
            pairs.map(|((left, right), it)| format!("{left} = {right} COLLATE {}", it.collation));
        tests.collect::<Vec<_>>().join(" AND ")
    }

    fn key(&self, row: &str) -> String {
        let value = |column: &String| format!("{row}.{}", quote(column));
        match &self.shape.primary_key[..] {
            [] => format!("({} || '')", self.identity(row)[0]),
            [column] => {
                let value = value(column);
                format!(
                    "(CASE typeof({value}) WHEN 'blob' THEN lower(hex({value})) \
                     WHEN 'real' THEN {} ELSE {value} END || '')",
                    json(&value)
                )
            }
            columns => enclose(
                "[",
                columns.iter().map(|it| (String::new(), value(it))),
                "]",
            ),
        }
    }

    fn image(&self, row: &str) -> String {
        let names = self.shape.columns.iter().map(|it| &it.name);
        let names =
            names.filter(|name| !self.excluded.iter().any(|it| it.eq_ignore_ascii_case(name)));
        let member = |name: &String| {
            (
                format!("{}:", serde_json::Value::from(&**name)),
                format!("{row}.{}", quote(name)),
            )
        };
        enclose("{", names.map(member), "}")
    }
}

/// Concatenates, since `json_object` takes few arguments, refuses blobs and rounds floats.
fn enclose(open: &str, members: impl Iterator<Item = (String, String)>, close: &str) -> String {
    let member = |(index, (label, value)): (usize, (String, String))| {
        let comma = if index > 0 { "," } else { "" };
        format!(
            "{} || {}",
            literal(&format!("{comma}{label}")),
            json(&value)
        )
    };
    let members = members.enumerate().map(member);
    balanced(
        &[literal(open)]
            .into_iter()
            .chain(members)
            .chain([literal(close)])
            .collect::<Vec<_>>(),
    )
}

/// A tree of concatenations, to stay far below SQLite's limit on the depth of expressions.
fn balanced(parts: &[String]) -> String {
    if parts.len() <= 32 {
        return format!("({})", parts.join(" || "));
    }
    let (left, right) = parts.split_at(parts.len() / 2);
    format!("({} || {})", balanced(left), balanced(right))
}

/// A float that is the quotient of a small integer and a million has a short form that is exact.
/// Joining '' to text keeps the result of a JSON function from being embedded as JSON.
fn json(v: &str) -> String {
    format!(
        "CASE typeof({v}) WHEN 'text' THEN json_quote({v} || '') \
         WHEN 'blob' THEN '{{\"$blob\":\"' || lower(hex({v})) || '\"}}' \
         WHEN 'real' THEN CASE \
         WHEN abs({v}) < 1e9 AND round({v} * 1e6) / 1e6 = {v} THEN printf('%!.15g', {v}) \
         WHEN {v} = 9e999 THEN '{{\"$real\":\"Infinity\"}}' \
         WHEN {v} = -9e999 THEN '{{\"$real\":\"-Infinity\"}}' \
         ELSE printf('%!.18g', {v}) END ELSE ifnull({v}, 'null') END"
    )
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
