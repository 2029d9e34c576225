//! Takes the triggers out of the way of a migration, and puts them back, a few tables at a time.
//!
//! Meanwhile each table has tripwires: triggers that name no column, so that they hinder nothing,
//! and only note that the table was written. They also follow it if it is renamed.

use std::collections::HashSet;
use std::ops::ControlFlow;

use rusqlite::{Connection, OptionalExtension};

use super::catalog::Catalog;
use super::records::{self, Record};
use super::shape::TrackedShape;
use super::survey::{self, Fault};
use super::tracking::{self, UPKEEP};
use crate::database::Database;
use crate::error::Result;
use crate::sqlite::quote;
use crate::store::tracker::{Lift, LiftedTable};
use crate::store::turns::take_turns;

pub(super) fn lift(db: &Database) -> Result<Lift> {
    // What has gone wrong until now must be told before the tripwires hide it.
    let (records, version) = db.write(|tx| {
        (UPKEEP.run)(tx)?;
        Ok::<_, crate::Error>((records::all(tx)?, schema_version(tx)?))
    })?;
    let mut tables = Vec::new();
    let version = for_each(db, &records, Some(version), |conn, catalog, record, _| {
        tables.extend(set_tripwires(conn, catalog, record)?);
        Ok(())
    })?;
    db.read(|tx| {
        // Nothing is known of a table if another program has changed the schema meanwhile.
        let now = schema_version(tx)?;
        let version = version.filter(|&it| it == now);
        if version.is_some() {
            let catalog = Catalog::read(tx)?;
            for table in &mut tables {
                let shape = TrackedShape::read(tx, &catalog, &table.name)?;
                table.uniform_values = shape
                    .map(|it| uniform_values(tx, &it))
                    .transpose()?
                    .flatten();
            }
        }
        Ok(Lift {
            schema_version: version,
            tables,
            has_lost_records: false,
        })
    })
}

/// Describes the table if its triggers were sound.
fn set_tripwires(
    conn: &Connection,
    catalog: &Catalog,
    record: Record,
) -> Result<Option<LiftedTable>> {
    let is_sound = survey::fault(conn, catalog, &record)?.is_none();
    let Record {
        name, recording, ..
    } = record;
    records::lift(conn, &name)?;
    let Some(table) = catalog.table_of_triggers(&name) else {
        return Ok(None);
    };
    tracking::drop_triggers(conn, &name)?;
    for op in ["insert", "update", "delete"] {
        let (trigger, note) = (
            quote(&format!("rowwatch_{op}:{name}")),
            records::note_write(&name),
        );
        conn.execute_batch(&format!(
            "CREATE TRIGGER {trigger} AFTER {op} ON {} BEGIN {note} END",
            quote(table)
        ))?;
    }
    let shape = TrackedShape::read(conn, catalog, table)?.filter(|_| is_sound);
    Ok(shape.map(|shape| LiftedTable {
        definition: definition(catalog, table).to_owned(),
        columns: shape.columns.iter().map(|it| it.name.to_string()).collect(),
        uniform_values: None,
        name,
        recording,
    }))
}

/// A table gets a reset unless it is known to be as it was.
pub(super) fn put_back(db: &Database, lift: &Lift) -> Result<()> {
    // Tables may be read from end to end here, so this takes no write lock.
    let (unaltered, version) = db.read(|tx| {
        let (catalog, version, mut unaltered) =
            (Catalog::read(tx)?, schema_version(tx)?, HashSet::new());
        for before in &lift.tables {
            if Some(version) == lift.schema_version || is_unaltered(tx, &catalog, before)? {
                unaltered.insert(&before.name);
            }
        }
        Ok::<_, crate::Error>((unaltered, version))
    })?;
    // Tables may have taken each other's names, so those that have lost theirs are mended together.
    let (in_place, version) = db.write(|tx| {
        let (catalog, is_known) = (Catalog::read(tx)?, schema_version(tx)? == version);
        for table in lift.tables.iter().filter(|_| lift.has_lost_records) {
            records::save(tx, &table.name, &table.recording)?;
        }
        let lifted = records::all(tx)?.into_iter().filter(|it| it.is_lifted);
        let (in_place, others): (Vec<_>, Vec<_>) =
            lifted.partition(|it| catalog.table_of_triggers(&it.name) == Some(&it.name));
        for record in others {
            end_lift(tx, &catalog, record, lift)?;
        }
        (UPKEEP.run)(tx)?;
        Ok::<_, crate::Error>((in_place, is_known.then_some(schema_version(tx)?)))
    })?;
    let put_back = |conn: &Connection, catalog: &Catalog, record: Record, is_known: bool| {
        let name = record.name.clone();
        if is_known
            && !record.was_written
            && unaltered.contains(&name)
            && let Some(shape) = survey::current_shape(conn, catalog, &name)?
        {
            return tracking::install(conn, catalog, &shape, &record.recording);
        }
        end_lift(conn, catalog, record, lift)?;
        let catalog = Catalog::read_around(conn, &name)?;
        tracking::mend(conn, &tracking::to_mend(conn, &catalog, |it| it == name)?)
    };
    for_each(db, &in_place, version, put_back).map(drop)
}

/// Leaves the table to be mended, with a reset.
fn end_lift(conn: &Connection, catalog: &Catalog, mut record: Record, lift: &Lift) -> Result<()> {
    let before = lift.tables.iter().find(|it| it.name == record.name);
    // Without a new column, one that is missing cannot have been renamed.
    if let Some((shape, before)) = survey::current_shape(conn, catalog, &record.name)?.zip(before)
        && shape
            .columns
            .iter()
            .all(|it| before.columns.contains(&it.name.to_string()))
    {
        record.recording.dropped = shape.missing(&record.recording.excluded);
    }
    records::save(conn, &record.name, &record.recording)?;
    record.is_lifted = false;
    if let Some(Fault::LostExclusion { .. }) = survey::fault(conn, catalog, &record)? {
        tracking::drop_triggers(conn, &record.name)?;
    }
    Ok(())
}

/// Calls `work` for each record as it is by then, in short transactions. It tells `work` whether only
/// it has changed the schema since `version`, and gives the version at the end if that is so.
fn for_each(
    db: &Database,
    records: &[Record],
    mut version: Option<i64>,
    mut work: impl FnMut(&Connection, &Catalog, Record, bool) -> Result<()>,
) -> Result<Option<i64>> {
    let mut rest = records.iter();
    take_turns(|turn| {
        db.write(|tx| {
            let is_known = version == Some(schema_version(tx)?);
            tracking::with_large_cache(tx, || {
                while turn.has_time()
                    && let Some(Record { name, .. }) = rest.next()
                {
                    if let Some(record) = records::get(tx, name)? {
                        work(tx, &Catalog::read_around(tx, name)?, record, is_known)?;
                    }
                }
                Ok(())
            })?;
            version = is_known.then_some(schema_version(tx)?);
            Ok(match rest.len() {
                0 => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            })
        })
    })?;
    Ok(version)
}

/// Whether a table that has not been written still has the same columns with the same values.
fn is_unaltered(conn: &Connection, catalog: &Catalog, before: &LiftedTable) -> Result<bool> {
    let has_tripwires = catalog.table_of_triggers(&before.name) == Some(&before.name);
    let Some(shape) = survey::current_shape(conn, catalog, &before.name)?.filter(|_| has_tripwires)
    else {
        return Ok(false);
    };
    // Only the text tells how a column is generated. It also changes with the name of a parent table.
    let has_same_columns = match shape.columns.iter().any(|it| it.is_generated) {
        true => definition(catalog, &shape.name) == before.definition,
        false => shape.columns.iter().map(|it| &*it.name).eq(&before.columns),
    };
    Ok(has_same_columns
        && before.uniform_values.is_some()
        && before.uniform_values == uniform_values(conn, &shape)?)
}

/// The values of the last columns, for as far back as every row has the same.
///
/// Dropping a column and adding it again fires no trigger, and can leave the definition as it was.
/// But a column is always added at the end and with one value, so this list then changes unless the
/// rows have not.
fn uniform_values(conn: &Connection, shape: &TrackedShape) -> Result<Option<Vec<String>>> {
    let (table, mut values) = (quote(&shape.name), Vec::new());
    for column in shape.columns.iter().rev().filter(|it| !it.is_generated) {
        let column = quote(&column.name);
        let sql = format!(
            "SELECT typeof(it) || hex(it) || iif(typeof(it) = 'real', quote(it), '') \
             FROM (SELECT {column} COLLATE BINARY AS it FROM main.{table} LIMIT 1) AS first \
             WHERE NOT EXISTS (SELECT 1 FROM main.{table} AS other \
             WHERE other.{column} COLLATE BINARY IS NOT first.it OR typeof(other.{column}) != typeof(first.it))"
        );
        // A table whose key has a collation of the program's cannot be read here.
        let Ok(mut select) = conn.prepare(&sql) else {
            return Ok(None);
        };
        match select.query_row([], |row| row.get(0)).optional()? {
            Some(value) => values.push(value),
            None => break,
        }
    }
    Ok(Some(values))
}

fn definition<'a>(catalog: &'a Catalog, table: &str) -> &'a str {
    catalog.listing.get(&table.into()).map_or("", |it| &it.sql)
}

fn schema_version(conn: &Connection) -> Result<i64> {
    Ok(conn.pragma_query_value(None, "schema_version", |row| row.get(0))?)
}
