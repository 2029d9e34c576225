//! Compares the record of tracked tables with the schema as other programs have left it.

use rusqlite::{Connection, OptionalExtension};

use super::clashes::without_hints;
use super::format_1_triggers;
use super::image::Imager;
use super::records::{self, Record};
use super::shape::{TrackedShape, rows};
use super::triggers::{self, Object};
use crate::error::{Error, Result};
use crate::store::tracker::Recording;

/// The names that a table may be tracked under. After a rename, its triggers bear the old one.
pub(super) const TRACKED_AS: &str = "SELECT substr(name, length('rowwatch_insert:') + 1) FROM main.sqlite_master \
    WHERE name GLOB 'rowwatch_insert:*' AND tbl_name = ?1 COLLATE NOCASE UNION SELECT ?1";

/// A tracked table whose changes do not all become events as they should.
pub(super) struct Finding {
    /// The name under which it is tracked.
    pub name: String,
    pub fault: Fault,
}

pub(super) enum Fault {
    /// Its triggers are missing or do not fit, and can be written anew.
    Stale {
        shape: TrackedShape,
        recording: Recording,
    },
    /// Its triggers miss nothing, but new ones would be faster.
    Outdated {
        shape: TrackedShape,
        recording: Recording,
    },
    /// A migration has put triggers in their place that record nothing.
    Lifted,
    /// There is no such table. It is tracked again if it comes back.
    Gone,
    /// The column may have been renamed, and must not appear under its new name.
    LostExclusion { column: String, has_triggers: bool },
}

impl Fault {
    pub fn loses_events(&self) -> bool {
        !matches!(self, Self::Outdated { .. })
    }
}

/// Looks at the tracked tables whose names `is_meant` accepts.
pub(super) fn findings(conn: &Connection, is_meant: impl Fn(&str) -> bool) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for record in records::all(conn)?
        .into_iter()
        .filter(|it| is_meant(&it.name))
    {
        findings.extend(fault(conn, &record)?.map(|fault| Finding {
            name: record.name,
            fault,
        }));
    }
    findings.extend(orphans(conn)?.into_iter().filter(|it| is_meant(&it.name)));
    Ok(findings)
}

pub(super) fn fault(conn: &Connection, record: &Record) -> Result<Option<Fault>> {
    let (name, recording) = (&record.name, record.recording.clone());
    if record.is_lifted {
        return Ok(Some(Fault::Lifted));
    }
    let Some(shape) = current_shape(conn, name)? else {
        return Ok(Some(Fault::Gone));
    };
    let missing = shape.missing(&recording.excluded);
    if let Some(column) = missing
        .iter()
        .find(|it| !recording.dropped.contains(it))
        .cloned()
    {
        let has_triggers = table_of_triggers(conn, name)?.is_some();
        return Ok(Some(Fault::LostExclusion {
            column,
            has_triggers,
        }));
    }
    let rows = Imager {
        shape: &shape,
        recording: &recording,
    };
    let (found, wanted) = (installed(conn, &shape.name)?, triggers::objects(rows));
    let is_alike = |(a, b): (&Object, &Object)| without_hints(&a.sql).eq(without_hints(&b.sql));
    let fits = found.len() == wanted.len() && found.iter().zip(&wanted).all(is_alike);
    Ok(match fits || format_1_triggers::fit(&found, rows) {
        _ if found == wanted && missing == recording.dropped => None,
        true => Some(Fault::Outdated { shape, recording }),
        false => Some(Fault::Stale { shape, recording }),
    })
}

/// The scratch table outlives a table that is dropped. It goes when readers are told of that.
pub(super) fn has_scratch_table(conn: &Connection, name: &str) -> Result<bool> {
    let sql = "SELECT 1 FROM main.sqlite_master WHERE name = 'rowwatch_clashes:' || ?";
    Ok(conn.prepare(sql)?.exists([name])?)
}

/// The tables that have our triggers, whether or not the store is there.
pub(super) fn tables_with_triggers(conn: &Connection) -> Result<Vec<String>> {
    let sql = "SELECT tbl_name FROM main.sqlite_master WHERE name GLOB ? ORDER BY 1";
    Ok(rows(conn, sql, "rowwatch_insert:*", |row| row.get(0))?)
}

/// Triggers without a record, as an ORM leaves them that drops every table it does not know. What
/// they have left out of their events stays out.
fn orphans(conn: &Connection) -> Result<Vec<Finding>> {
    let sql = "SELECT substr(name, length(?1) + 1) AS old, tbl_name, sql, \
               ifnull((SELECT sql FROM main.sqlite_master it WHERE it.name = 'rowwatch_update:' || \
               substr(own.name, length(?1) + 1)), '') FROM main.sqlite_master own \
               WHERE name GLOB ?1 || '*' AND NOT EXISTS (SELECT 1 FROM rowwatch_tracked it WHERE it.name = old)";
    let found: Vec<(String, String, String, String)> =
        rows(conn, sql, "rowwatch_insert:", |row| row.try_into())?;
    let mut orphans = Vec::new();
    for (name, table, trigger, update) in found {
        let Some(shape) = ordinary_shape(conn, &table)? else {
            continue;
        };
        let is_excluded =
            |it: &String| !triggers::records(&trigger, it) && !shape.primary_key.contains(it);
        let names = shape.columns.iter().map(|it| it.name.to_string());
        let excluded = names.filter(is_excluded).collect();
        orphans.push(Finding {
            name,
            fault: Fault::Stale {
                shape,
                recording: Recording {
                    excluded,
                    dropped: Vec::new(),
                    changes_only: triggers::is_changes_only(&update),
                },
            },
        });
    }
    Ok(orphans)
}

fn ordinary_shape(conn: &Connection, name: &str) -> Result<Option<TrackedShape>> {
    match TrackedShape::read(conn, name) {
        Err(Error::InvalidArgument { .. }) => Ok(None),
        other => other,
    }
}

/// An untracked table that now has the name comes first, as in a migration that keeps the old one
/// for a while.
pub(super) fn current_shape(conn: &Connection, name: &str) -> Result<Option<TrackedShape>> {
    let names = rows(conn, TRACKED_AS, name, |row| row.get::<_, String>(0))?;
    let is_anothers = names.iter().any(|it| it != name);
    match (
        ordinary_shape(conn, name)?.filter(|_| !is_anothers),
        table_of_triggers(conn, name)?,
    ) {
        (None, Some(renamed)) => ordinary_shape(conn, &renamed),
        (shape, _) => Ok(shape),
    }
}

pub(super) fn table_of_triggers(conn: &Connection, name: &str) -> Result<Option<String>> {
    let sql = "SELECT tbl_name FROM main.sqlite_master WHERE name = 'rowwatch_insert:' || ?";
    Ok(conn.query_row(sql, [name], |row| row.get(0)).optional()?)
}

/// Ours, and any trigger on the table that is newer. The newest fires first, and if that were the
/// program's, its writes would be recorded before the write that caused them. VACUUM keeps the
/// order of triggers, but puts every table before them.
fn installed(conn: &Connection, table: &str) -> Result<Vec<Object>> {
    let sql = "SELECT name, sql FROM main.sqlite_master \
               WHERE name = 'rowwatch_clashes:' || ?1 OR (type = 'trigger' \
               AND tbl_name COLLATE NOCASE IN (?1, 'rowwatch_clashes:' || ?1) \
               AND rowid >= (SELECT rowid FROM main.sqlite_master WHERE name = 'rowwatch_evict:' || ?1)) \
               ORDER BY type = 'trigger', rowid";
    Ok(rows(conn, sql, table, |row| {
        let (name, sql) = row.try_into()?;
        Ok(Object { name, sql })
    })?)
}
