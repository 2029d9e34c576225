//! Installs and removes the triggers of tracked tables, and mends them when the schema has changed.

use std::collections::HashSet;

use rusqlite::Connection;

use super::catalog::Catalog;
use super::image::Imager;
use super::in_savepoint;
use super::shape::{TrackedShape, is_reserved};
use super::survey::{self, Fault, Finding};
use super::{records, triggers};
use crate::change::Name;
use crate::connections::Upkeep;
use crate::error::{Error, Result};
use crate::sqlite::quote;
use crate::store::Problem;
use crate::store::tracker::{self, Amendment, Recording};

/// A negative size is in KiB.
const LARGE_CACHE: i64 = -65_536;

pub(super) const UPKEEP: Upkeep = Upkeep {
    is_due: |conn| Ok(!to_mend(conn, &Catalog::read(conn)?, |_| true)?.is_empty()),
    run: |conn| {
        let findings = to_mend(conn, &Catalog::read(conn)?, |_| true)?;
        in_savepoint(conn, |conn| mend(conn, &findings))
    },
};

pub(super) fn track(conn: &Connection, table: &str, amendment: Amendment<'_>) -> Result<()> {
    let catalog = Catalog::read_around(conn, table)?;
    let shape = TrackedShape::read(conn, &catalog, table)?
        .ok_or_else(|| Error::not_found("table", table))?;
    let (names, mut record) = (catalog.tracked_as(table), None);
    for name in &names {
        record = records::get(conn, name)?.or(record);
    }
    let earlier = record.as_ref().map(|it| it.recording.clone());
    let recording = amendment.applied_to(&earlier.unwrap_or_default());
    for column in &recording.excluded {
        if !shape.has_column(column) && !recording.dropped.contains(column) {
            return Err(match amendment.excluded {
                Some(_) => Error::not_found("column", column),
                None => tracker::lost_exclusion(table, column),
            });
        }
        if (shape.primary_key.iter()).any(|it| it.eq_ignore_ascii_case(column)) {
            return Err(tracker::excluded_key(column));
        }
    }
    if let Some(record) = &record {
        match survey::fault(conn, &catalog, record)? {
            None if record.recording == recording => return Ok(()),
            Some(fault) if fault.loses_events() => reset(conn, &record.name, Some(&shape.name))?,
            _ => {}
        }
    }
    install(conn, &catalog, &shape, &recording)
}

pub(super) fn untrack(conn: &Connection, table: &str) -> Result<bool> {
    let catalog = Catalog::read_around(conn, table)?;
    let names = catalog.tracked_as(table);
    // Its readers have yet to hear that its events have stopped.
    let is_meant = |name: &str| names.iter().any(|it| it.eq_ignore_ascii_case(name));
    for finding in survey::findings(conn, &catalog, is_meant)? {
        if finding.fault.loses_events() && catalog.scratch_table(&finding.name).is_some() {
            reset(conn, &finding.name, None)?;
        }
    }
    with_large_cache(conn, || remove_all(conn, &catalog, table))
}

fn remove_all(conn: &Connection, catalog: &Catalog, table: &str) -> Result<bool> {
    (catalog.tracked_as(table).iter()).try_fold(false, |was_tracked, name| {
        Ok(remove(conn, name)? || was_tracked)
    })
}

/// Fails unless the table is tracked, by triggers that fit it.
pub(super) fn recording_if_sound(
    conn: &Connection,
    catalog: &Catalog,
    table: &str,
) -> Result<Recording> {
    let record =
        records::get(conn, table)?.ok_or_else(|| Error::not_found("tracked table", table))?;
    match survey::fault(conn, catalog, &record)?.filter(Fault::loses_events) {
        None => Ok(record.recording),
        Some(_) => Err(tracker::unfit_triggers(table)),
    }
}

pub(super) fn problems(conn: &Connection) -> Result<Vec<Problem>> {
    let problem = |Finding { name, fault }| match fault {
        Fault::Outdated { .. } => None,
        Fault::Lifted => Some(Problem::UnfinishedMigration),
        Fault::Stale { shape, .. } => Some(Problem::StaleTriggers { table: shape.name }),
        Fault::Gone => Some(Problem::MissingTable { table: name }),
        Fault::LostExclusion { column, .. } => Some(Problem::LostExclusion {
            table: name,
            column,
        }),
    };
    let findings = survey::findings(conn, &Catalog::read(conn)?, |_| true)?.into_iter();
    let mut problems = Vec::from_iter(findings.filter_map(problem));
    problems.dedup();
    Ok(problems)
}

/// Each table that is tracked or could be, and whether it is tracked.
pub(super) fn user_tables(conn: &Connection) -> Result<Vec<(String, bool)>> {
    let listing = Catalog::read(conn)?.listing;
    let tracked =
        HashSet::<Name>::from_iter(records::all(conn)?.iter().map(|it| Name::from(&*it.name)));
    let mut tables = Vec::new();
    for table in listing
        .iter()
        .filter(|it| it.is_ordinary_table() && !is_reserved(&it.name))
    {
        let is_tracked = tracked.contains(&table.name);
        if is_tracked || !listing.may_be_shadow(&table.name) {
            tables.push((table.name.to_string(), is_tracked));
        }
    }
    tables.sort();
    Ok(tables)
}

/// The findings about which something can be done.
pub(super) fn to_mend(
    conn: &Connection,
    catalog: &Catalog,
    is_meant: impl Fn(&str) -> bool,
) -> Result<Vec<Finding>> {
    let mut due = Vec::new();
    if !conn.table_exists(Some("main"), "rowwatch_tracked")? {
        return Ok(due);
    }
    for finding in survey::findings(conn, catalog, is_meant)? {
        let is_due = match finding.fault {
            Fault::Stale { .. } | Fault::Outdated { .. } => true,
            Fault::LostExclusion {
                has_triggers: true, ..
            }
            | Fault::Lifted => false,
            Fault::Gone | Fault::LostExclusion { .. } => {
                catalog.scratch_table(&finding.name).is_some()
            }
        };
        due.extend(is_due.then_some(finding));
    }
    Ok(due)
}

pub(super) fn mend(conn: &Connection, findings: &[Finding]) -> Result<()> {
    // All go before any comes, since tables may have taken each other's names.
    for Finding { name, fault } in findings {
        match fault {
            Fault::Stale { .. } | Fault::Outdated { .. } => remove(conn, name).map(drop)?,
            Fault::Gone | Fault::LostExclusion { .. } => drop_objects(conn, name)?,
            Fault::Lifted => {}
        }
    }
    for Finding { name, fault } in findings {
        match fault {
            Fault::Stale { shape, recording } => {
                log::warn!(
                    "the triggers of {:?} were written anew, and its readers were told to read it again",
                    shape.name
                );
                install(
                    conn,
                    &Catalog::read_around(conn, &shape.name)?,
                    shape,
                    recording,
                )?;
                reset(conn, name, Some(&shape.name))?;
            }
            Fault::Outdated { shape, recording } => install(
                conn,
                &Catalog::read_around(conn, &shape.name)?,
                shape,
                recording,
            )?,
            Fault::Lifted => {}
            Fault::Gone => {
                log::warn!("the tracked table {name:?} is gone");
                reset(conn, name, None)?;
            }
            Fault::LostExclusion { column, .. } => {
                log::error!(
                    "{name:?} no longer has its excluded column {column:?}, and is not tracked"
                );
                reset(conn, name, None)?;
            }
        }
    }
    Ok(())
}

fn reset(conn: &Connection, name: &str, successor: Option<&str>) -> Result<()> {
    for event in tracker::resets(name, successor) {
        conn.execute(&triggers::append("?1", "NULL", "?2", "NULL"), event)?;
    }
    Ok(())
}

fn remove(conn: &Connection, name: &str) -> Result<bool> {
    drop_objects(conn, name)?;
    records::delete(conn, name)
}

fn drop_objects(conn: &Connection, name: &str) -> Result<()> {
    drop_triggers(conn, name)?;
    let [scratch, ..] = triggers::names(name);
    Ok(conn.execute_batch(&format!("DROP TABLE IF EXISTS main.{}", quote(&scratch)))?)
}

pub(super) fn drop_triggers(conn: &Connection, name: &str) -> Result<()> {
    for trigger in &triggers::names(name)[1..] {
        conn.execute_batch(&format!("DROP TRIGGER IF EXISTS main.{}", quote(trigger)))?;
    }
    Ok(())
}

pub(super) fn install(
    conn: &Connection,
    catalog: &Catalog,
    shape: &TrackedShape,
    recording: &Recording,
) -> Result<()> {
    with_large_cache(conn, || {
        let (name, dependents) = (&shape.name, catalog.dependents(&shape.name));
        // Each write after a DROP, even of nothing, makes the hooks read the schema again.
        if catalog.scratch_table(name).is_some()
            || catalog.table_of_triggers(name).is_some()
            || dependents.iter().any(|it| is_reserved(&it.definition.name))
            || records::get(conn, name)?.is_some()
        {
            remove_all(conn, catalog, name)?;
        }
        let objects = triggers::objects(Imager { shape, recording });
        Ok(objects
            .iter()
            .try_for_each(|it| conn.execute_batch(&it.sql))?)
    })?;
    let dropped = shape.missing(&recording.excluded);
    records::save(
        conn,
        &shape.name,
        &Recording {
            dropped,
            ..recording.clone()
        },
    )
}

/// SQLite reads all of `sqlite_master` for each object that is created or dropped, and the triggers
/// of a few hundred tables outgrow its usual cache.
pub(super) fn with_large_cache<T>(
    conn: &Connection,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let usual: i64 = conn.pragma_query_value(None, "cache_size", |row| row.get(0))?;
    if !(LARGE_CACHE..0).contains(&usual) {
        return work();
    }
    conn.pragma_update(None, "cache_size", LARGE_CACHE)?;
    let outcome = work();
    conn.pragma_update(None, "cache_size", usual)?;
    outcome
}
