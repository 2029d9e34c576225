//! Installs and removes the triggers of tracked tables, and mends them when the schema has changed.

use rusqlite::Connection;

use super::image::Imager;
use super::in_savepoint;
use super::shape::{TrackedShape, is_reserved, rows};
use super::survey::{self, Fault, Finding, TRACKED_AS};
use super::{records, triggers};
use crate::connections::Upkeep;
use crate::error::{Error, Result};
use crate::sqlite::quote;
use crate::store::Problem;
use crate::store::tracker::{self, Amendment, Recording};

pub(super) const UPKEEP: Upkeep = Upkeep {
    is_due: |conn| Ok(!to_mend(conn)?.is_empty()),
    run: |conn| {
        let findings = to_mend(conn)?;
        in_savepoint(conn, |conn| mend(conn, &findings))
    },
};

pub(super) fn track(conn: &Connection, table: &str, amendment: Amendment<'_>) -> Result<()> {
    let shape = TrackedShape::read(conn, table)?.ok_or_else(|| Error::not_found("table", table))?;
    let mut record = None;
    for name in rows(conn, TRACKED_AS, table, |row| row.get::<_, String>(0))? {
        record = records::get(conn, &name)?.or(record);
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
    if let Some(record) = &record
        && survey::fault(conn, record)?.is_some_and(|it| it.loses_events())
    {
        reset(conn, &record.name, Some(&shape.name))?;
    }
    install(conn, &shape, &recording)
}

pub(super) fn untrack(conn: &Connection, table: &str) -> Result<bool> {
    let names = rows(conn, TRACKED_AS, table, |row| row.get::<_, String>(0))?;
    // Its readers have yet to hear that its events have stopped.
    let is_meant = |name: &str| names.iter().any(|it| it.eq_ignore_ascii_case(name));
    for finding in survey::findings(conn, is_meant)? {
        if finding.fault.loses_events() && survey::has_scratch_table(conn, &finding.name)? {
            reset(conn, &finding.name, None)?;
        }
    }
    remove_all(conn, table)
}

fn remove_all(conn: &Connection, table: &str) -> Result<bool> {
    let names = rows(conn, TRACKED_AS, table, |row| row.get::<_, String>(0))?;
    (names.iter()).try_fold(false, |was_tracked, name| {
        Ok(remove(conn, name)? || was_tracked)
    })
}

/// Fails unless the table is tracked, by triggers that fit it.
pub(super) fn recording_if_sound(conn: &Connection, table: &str) -> Result<Recording> {
    let record =
        records::get(conn, table)?.ok_or_else(|| Error::not_found("tracked table", table))?;
    match survey::fault(conn, &record)?.filter(Fault::loses_events) {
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
    let findings = survey::findings(conn, |_| true)?.into_iter();
    let mut problems = Vec::from_iter(findings.filter_map(problem));
    problems.dedup();
    Ok(problems)
}

/// Each table that is tracked or could be, and whether it is tracked.
pub(super) fn user_tables(conn: &Connection) -> Result<Vec<(String, bool)>> {
    // Without its extension, SQLite does not know the tables in which a virtual table keeps its data.
    let sql = "SELECT name, EXISTS (SELECT 1 FROM rowwatch_tracked it WHERE it.name = list.name) AS is_tracked \
               FROM pragma_table_list list WHERE schema = ? AND type = 'table' AND (is_tracked OR NOT EXISTS ( \
               SELECT 1 FROM main.sqlite_master owner WHERE owner.type = 'table' AND owner.rootpage = 0 \
               AND substr(list.name, 1, length(owner.name) + 1) = owner.name || '_' AND NOT EXISTS ( \
               SELECT 1 FROM pragma_module_list module WHERE owner.sql LIKE '%USING%' || module.name || '%'))) \
               ORDER BY name";
    let mut tables: Vec<(String, bool)> = rows(conn, sql, "main", |row| row.try_into())?;
    tables.retain(|(name, _)| !is_reserved(name));
    Ok(tables)
}

/// The findings about which something can be done.
fn to_mend(conn: &Connection) -> Result<Vec<Finding>> {
    let mut due = Vec::new();
    if !conn.table_exists(Some("main"), "rowwatch_tracked")? {
        return Ok(due);
    }
    for finding in survey::findings(conn, |_| true)? {
        let is_due = match finding.fault {
            Fault::Stale { .. } | Fault::Outdated { .. } => true,
            Fault::LostExclusion {
                has_triggers: true, ..
            }
            | Fault::Lifted => false,
            Fault::Gone | Fault::LostExclusion { .. } => {
                survey::has_scratch_table(conn, &finding.name)?
            }
        };
        due.extend(is_due.then_some(finding));
    }
    Ok(due)
}

fn mend(conn: &Connection, findings: &[Finding]) -> Result<()> {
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
                install(conn, shape, recording)?;
                reset(conn, name, Some(&shape.name))?;
            }
            Fault::Outdated { shape, recording } => install(conn, shape, recording)?,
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
    shape: &TrackedShape,
    recording: &Recording,
) -> Result<()> {
    remove_all(conn, &shape.name)?;
    for object in triggers::objects(Imager { shape, recording }) {
        conn.execute_batch(&object.sql)?;
    }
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
