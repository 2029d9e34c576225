//! Takes the triggers out of the way of a migration, and puts them back.
//!
//! Meanwhile each table has tripwires: triggers that name no column, so that they hinder nothing,
//! and only note that the table was written. They also follow it if it is renamed.

use rusqlite::Connection;

use super::records::{self, Record};
use super::shape::TrackedShape;
use super::survey::{self, Fault};
use super::tracking;
use crate::error::Result;
use crate::sqlite::quote;
use crate::store::tracker::{Lift, LiftedTable};

pub(super) fn lift(conn: &Connection) -> Result<Lift> {
    // What has gone wrong until now must be told before the tripwires hide it.
    (tracking::UPKEEP.run)(conn)?;
    let mut tables = Vec::new();
    for record in records::all(conn)? {
        let is_sound = survey::fault(conn, &record)?.is_none();
        let Record {
            name, recording, ..
        } = record;
        let Some(table) = survey::table_of_triggers(conn, &name)? else {
            continue;
        };
        tracking::drop_triggers(conn, &name)?;
        for op in ["insert", "update", "delete"] {
            let (trigger, note) = (
                quote(&format!("rowwatch_{op}:{name}")),
                records::note_write(&name),
            );
            conn.execute_batch(&format!(
                "CREATE TRIGGER {trigger} AFTER {op} ON {} BEGIN {note} END",
                quote(&table)
            ))?;
        }
        if let Some(shape) = TrackedShape::read(conn, &table)?.filter(|_| is_sound) {
            tables.push(LiftedTable {
                definition: definition(conn, &table)?,
                columns: shape.columns.iter().map(|it| it.name.to_string()).collect(),
                name,
                recording,
            });
        }
    }
    records::lift_all(conn)?;
    Ok(Lift {
        schema_version: schema_version(conn)?,
        tables,
        has_lost_records: false,
    })
}

/// A table gets a reset unless it is known to be as it was.
pub(super) fn put_back(conn: &Connection, lift: &Lift) -> Result<()> {
    let has_same_schema = schema_version(conn)? == lift.schema_version;
    for table in lift.tables.iter().filter(|_| lift.has_lost_records) {
        records::save(conn, &table.name, &table.recording)?;
    }
    for mut record in records::all(conn)?.into_iter().filter(|it| it.is_lifted) {
        let before = lift.tables.iter().find(|it| it.name == record.name);
        if let Some((shape, before)) = survey::current_shape(conn, &record.name)?.zip(before) {
            if !record.was_written && (has_same_schema || is_unaltered(conn, &shape, before)?) {
                tracking::install(conn, &shape, &record.recording)?;
                continue;
            }
            // Without a new column, one that is missing cannot have been renamed.
            if shape
                .columns
                .iter()
                .all(|it| before.columns.contains(&it.name.to_string()))
            {
                record.recording.dropped = shape.missing(&record.recording.excluded);
            }
        }
        records::save(conn, &record.name, &record.recording)?;
        record.is_lifted = false;
        if let Some(Fault::LostExclusion { .. }) = survey::fault(conn, &record)? {
            tracking::drop_triggers(conn, &record.name)?;
        }
    }
    (tracking::UPKEEP.run)(conn)
}

/// Dropping the last columns and adding them again leaves the definition as it was, and gives the
/// very last the same value in every row.
fn is_unaltered(conn: &Connection, shape: &TrackedShape, before: &LiftedTable) -> Result<bool> {
    let has_tripwires =
        survey::table_of_triggers(conn, &before.name)?.as_ref() == Some(&before.name);
    let last = shape.columns.last().filter(|it| !it.is_generated);
    let Some(last) = last.filter(|_| has_tripwires) else {
        return Ok(false);
    };
    let (table, last) = (quote(&shape.name), quote(&last.name));
    let sql = format!(
        "SELECT NOT EXISTS (SELECT 1 FROM main.{table}) \
         OR EXISTS (SELECT 1 FROM main.{table} WHERE {last} IS NOT (SELECT {last} FROM main.{table}) COLLATE BINARY)"
    );
    Ok(definition(conn, &shape.name)? == before.definition
        && conn.query_row(&sql, [], |row| row.get(0))?)
}

fn definition(conn: &Connection, table: &str) -> Result<String> {
    let sql = "SELECT sql FROM main.sqlite_master WHERE type = 'table' AND name = ?";
    Ok(conn.query_row(sql, [table], |row| row.get(0))?)
}

fn schema_version(conn: &Connection) -> Result<i64> {
    Ok(conn.pragma_query_value(None, "schema_version", |row| row.get(0))?)
}
