//! The triggers that a tracked table should have.

use postgres_protocol::escape::{escape_identifier, escape_literal};

use super::catalog::{Table, Trigger};
use super::records::Record;

/// Triggers fire in the order of their names, and one of the program's may write again.
const IMAGE: &str = "!rowwatch_image";
pub(super) const ROW: &str = "!rowwatch_row";
/// These never fire. Their conditions note the order in which rows change.
const DRAW_NEW: &str = "!rowwatch_draw_new";
const DRAW_OLD: &str = "!rowwatch_draw_old";
const TRUNCATE: &str = "!rowwatch_truncate";
const PARTITION: &str = "!rowwatch_part";
/// Only format 1 has it.
pub(super) const LOCK: &str = "rowwatch_lock";

pub(super) struct Wanted<'a> {
    name: &'static str,
    place: &'a str,
    arguments: Vec<String>,
}

pub(super) fn wanted<'a>(table: &'a Table, record: &Record) -> Vec<Wanted<'a>> {
    let mut wanted = staging(table, record);
    wanted.extend([DRAW_NEW, DRAW_OLD].map(|name| Wanted {
        name,
        place: &table.place,
        arguments: Vec::new(),
    }));
    wanted
}

/// The triggers that stage the changes. Format 2 has only these.
pub(super) fn staging<'a>(table: &'a Table, record: &Record) -> Vec<Wanted<'a>> {
    let on = |place: &'a str, name, arguments| Wanted {
        name,
        place,
        arguments,
    };
    let (place, name) = (&*table.place, vec![record.name.clone()]);
    let is_recorded = |column| !record.recording.excluded.contains(column);
    let computes = table.virtual_columns.iter().any(is_recorded);
    let own = [
        on(
            place,
            IMAGE,
            Vec::from_iter(computes.then(|| "virtual".to_owned())),
        ),
        on(place, ROW, arguments(record)),
        on(place, TRUNCATE, name.clone()),
    ];
    let partitions = table
        .shape
        .partitions
        .iter()
        .map(|it| on(it, PARTITION, name.clone()));
    own.into_iter().chain(partitions).collect()
}

/// As `rowwatch_stage` takes them. Only exclusions make them depend on the other columns.
pub(super) fn arguments(record: &Record) -> Vec<String> {
    let (recording, shape) = (&record.recording, &record.shape);
    let known = shape
        .columns
        .iter()
        .map(|it| &it.0)
        .filter(|_| !recording.excluded.is_empty());
    let is_plain = shape.key.len() == 1 && recording.excluded.is_empty() && !recording.changes_only;
    let always = [
        record.name.clone(),
        array(&recording.excluded),
        array(known),
        array(
            recording
                .excluded
                .iter()
                .filter(|it| !recording.dropped.contains(it)),
        ),
        array(&shape.key),
        recording.changes_only.to_string(),
    ];
    always
        .into_iter()
        .chain(shape.key.first().filter(|_| is_plain).cloned())
        .collect()
}

impl Wanted<'_> {
    pub fn is(&self, trigger: &Trigger) -> bool {
        (&*trigger.name, &*trigger.place) == (self.name, self.place)
            && trigger.arguments() == self.arguments
    }

    /// Replacing a trigger also enables it, and unlike dropping it does not lock readers out.
    pub fn sql(&self) -> String {
        let (when, each, function) = match self.name {
            IMAGE => ("INSERT OR UPDATE OR DELETE", "ROW", "rowwatch_take"),
            ROW => ("INSERT OR UPDATE OR DELETE", "ROW", "rowwatch_stage"),
            DRAW_NEW => (
                "INSERT OR UPDATE",
                "ROW WHEN (rowwatch_draw(NEW.tableoid, '+', NEW.ctid))",
                "rowwatch_take",
            ),
            DRAW_OLD => (
                "DELETE",
                "ROW WHEN (rowwatch_draw(OLD.tableoid, '-', OLD.ctid))",
                "rowwatch_take",
            ),
            _ => ("TRUNCATE", "STATEMENT", "rowwatch_stage"),
        };
        let arguments = Vec::from_iter(self.arguments.iter().map(|it| escape_literal(it)));
        format!(
            "CREATE OR REPLACE TRIGGER {} AFTER {when} ON {} FOR EACH {each} EXECUTE FUNCTION {function}({});",
            escape_identifier(self.name),
            self.place,
            arguments.join(", ")
        )
    }
}

/// Those that a partition has from its parent go with the parent's.
pub(super) fn drop_sql(trigger: &Trigger) -> String {
    format!(
        "DROP TRIGGER IF EXISTS {} ON {};",
        escape_identifier(&trigger.name),
        trigger.place
    )
}

fn array<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let quote = |it: &String| format!("\"{}\"", it.replace('\\', "\\\\").replace('"', "\\\""));
    format!(
        "{{{}}}",
        Vec::from_iter(names.into_iter().map(quote)).join(",")
    )
}
