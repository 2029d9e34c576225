//! Writes the triggers of a tracked table, in SQL that any program's SQLite can run.

use super::clashes::Clashes;
use super::image::{Imager, label, literal};
use crate::sqlite::quote;

const NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER) * 1000";

const IF_CHANGED: &str = "FOR EACH ROW WHEN";

/// A table or a trigger.
#[derive(PartialEq)]
pub(super) struct Object {
    pub name: String,
    pub sql: String,
}

/// The names of everything that tracking adds for a table, the scratch table first. The newest
/// trigger fires first, so an eviction is reported before the write that has caused it.
pub(super) fn names(table: &str) -> [String; 10] {
    [
        "clashes",
        "evict",
        "preinsert",
        "preupdate",
        "insert",
        "update",
        "delete",
        "postinsert",
        "postupdate",
        "postdelete",
    ]
    .map(|role| format!("rowwatch_{role}:{table}"))
}

pub(super) fn objects(rows: Imager<'_>) -> Vec<Object> {
    let names = names(&rows.shape.name);
    let table = quote(&rows.shape.name);
    let clashes = Clashes {
        rows,
        table: table.clone(),
        scratch: quote(&names[0]),
    };
    let event = |op: &str, key: &str, images: [Option<&str>; 2], metadata: &str| {
        let event_type = literal(&format!("{}.{op}", rows.shape.name));
        append(&event_type, key, &payload(images), metadata)
    };
    let (old_key, key) = (rows.key("old"), rows.key("new"));
    let (old, new) = (rows.image("old"), rows.image("new"));
    let moved = format!(
        "CASE WHEN {old_key} IS NOT {key} THEN '{{\"old_key\":' || json_quote({old_key}) || '}}' END"
    );
    let after = |op: &str, event: String| format!("AFTER {op} ON {table} BEGIN {event} END");
    let update = match rows.recording.changes_only {
        false => after(
            "UPDATE",
            event("update", &key, [Some(&old), Some(&new)], &moved),
        ),
        true => {
            let (old, new) = (rows.changes("old"), rows.changes("new"));
            let event = event("update", &key, [Some(&old), Some(&new)], &moved);
            format!(
                "AFTER UPDATE ON {table} {IF_CHANGED} {} BEGIN {event} END",
                rows.has_changed()
            )
        }
    };
    let definitions = [
        clashes.scratch_columns(),
        clashes.on_evict(&event(
            "delete",
            "old.key",
            [Some("old.image"), None],
            "NULL",
        )),
        clashes.before_insert(),
        clashes.before_update(),
        after("INSERT", event("insert", &key, [None, Some(&new)], "NULL")),
        update,
        after(
            "DELETE",
            event("delete", &old_key, [Some(&old), None], "NULL"),
        ),
        clashes.after_insert(),
        clashes.after_update(),
        clashes.after_delete(),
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

fn payload(images: [Option<&str>; 2]) -> String {
    let [old, new] = images.map(|it| it.map_or("null".to_owned(), |it| format!("' || {it} || '")));
    format!("'{{\"old\":{old},\"new\":{new}}}'")
}

/// The statement that appends one event, from an expression for each of its parts.
pub(super) fn append(event_type: &str, key: &str, payload: &str, metadata: &str) -> String {
    format!(
        "INSERT INTO rowwatch_events (seq, time, type, key, payload, metadata) VALUES (\
         max(ifnull((SELECT max(seq) FROM rowwatch_events), 0), (SELECT issued FROM rowwatch_meta)) + 1, \
         {NOW}, {event_type}, {key}, {payload}, {metadata});"
    )
}

/// Whether the events of an installed trigger have this column.
pub(super) fn records(trigger: &str, column: &str) -> bool {
    let has = |before| trigger.contains(&format!("{} ||", label(before, column)));
    // The first is how format 1 begins an image.
    ["", "{", ","].into_iter().any(has)
}

pub(super) fn is_changes_only(update_trigger: &str) -> bool {
    update_trigger.contains(IF_CHANGED)
}
