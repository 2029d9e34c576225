//! Installs and removes the triggers of tracked tables, and keeps them current with the schema.

use rusqlite::{Connection, OptionalExtension};

use super::in_savepoint;
use super::shape::{Shape, is_reserved, rows};
use super::triggers::{self, Object};
use crate::database::Upkeep;
use crate::error::{Error, Result};
use crate::sqlite::quote;
use crate::store::json;

/// The names that a table may be tracked under. After a rename, its triggers bear the old one.
const TRACKED_AS: &str = "SELECT substr(name, length('rowwatch_insert:') + 1) FROM main.sqlite_master \
    WHERE name GLOB 'rowwatch_insert:*' AND tbl_name = ?1 COLLATE NOCASE UNION SELECT ?1";

pub(super) const UPKEEP: Upkeep = Upkeep {
    is_due: |conn| Ok(!outdated(conn)?.is_empty()),
    run: |conn| {
        let outdated = outdated(conn)?;
        // All go before any comes, since tables may have taken each other's names.
        in_savepoint(conn, |conn| {
            outdated
                .iter()
                .try_for_each(|(old_name, ..)| remove(conn, old_name).map(drop))?;
            outdated
                .iter()
                .try_for_each(|(_, shape, excluded)| install(conn, shape, excluded))
        })
    },
};

pub(super) fn track(conn: &Connection, table: &str, excluded: Option<&[String]>) -> Result<()> {
    let shape = Shape::read(conn, table)?.ok_or_else(|| Error::not_found("table", table))?;
    let sql = format!("SELECT excluded FROM rowwatch_tracked WHERE name IN ({TRACKED_AS})");
    let kept = rows(conn, &sql, table, |row| row.get::<_, String>(0))?.pop();
    let kept: Vec<String> = kept.as_deref().map_or(Ok(Vec::new()), json::decode)?;
    let excluded = excluded.unwrap_or(&kept);
    for column in excluded {
        if !shape.has_column(column) {
            return Err(Error::not_found("column", column));
        }
        if shape
            .primary_key
            .iter()
            .any(|it| it.eq_ignore_ascii_case(column))
        {
            let problem = format!("{column:?} is part of the primary key");
            return Err(Error::invalid("excluded column", problem));
        }
    }
    install(conn, &shape, excluded)
}

pub(super) fn untrack(conn: &Connection, table: &str) -> Result<bool> {
    let names = rows(conn, TRACKED_AS, table, |row| row.get::<_, String>(0))?;
    names.iter().try_fold(false, |was_tracked, name| {
        Ok(remove(conn, name)? || was_tracked)
    })
}

/// The tracked tables whose triggers are missing, or do not fit the schema.
pub(super) fn stale(conn: &Connection) -> Result<Vec<String>> {
    Ok(outdated(conn)?
        .into_iter()
        .map(|(_, shape, _)| shape.name)
        .collect())
}

fn remove(conn: &Connection, name: &str) -> Result<bool> {
    let [scratch, triggers @ ..] = triggers::names(name);
    for trigger in triggers {
        conn.execute_batch(&format!("DROP TRIGGER IF EXISTS main.{}", quote(&trigger)))?;
    }
    conn.execute_batch(&format!("DROP TABLE IF EXISTS main.{}", quote(&scratch)))?;
    Ok(conn.execute("DELETE FROM rowwatch_tracked WHERE name = ?", [name])? > 0)
}

pub(super) fn user_tables(conn: &Connection) -> Result<Vec<(String, bool)>> {
    let sql = "SELECT name, EXISTS (SELECT 1 FROM rowwatch_tracked it WHERE it.name = list.name) \
               FROM pragma_table_list list WHERE schema = ? AND type = 'table' ORDER BY name";
    let mut tables: Vec<(String, bool)> = rows(conn, sql, "main", |row| row.try_into())?;
    tables.retain(|(name, _)| !is_reserved(name));
    Ok(tables)
}

fn install(conn: &Connection, shape: &Shape, excluded: &[String]) -> Result<()> {
    untrack(conn, &shape.name)?;
    for object in triggers::objects(shape, excluded) {
        conn.execute_batch(&object.sql)?;
    }
    let excluded = json::encode("excluded columns", excluded)?;
    conn.execute(
        "INSERT INTO rowwatch_tracked VALUES (?, ?)",
        [&shape.name, &excluded],
    )?;
    Ok(())
}

/// Each table whose triggers must be written anew: the name that it is tracked under, its shape
/// and its excluded columns.
fn outdated(conn: &Connection) -> Result<Vec<(String, Shape, Vec<String>)>> {
    let mut tracked = conn.prepare("SELECT name, excluded FROM rowwatch_tracked")?;
    let tracked = tracked.query_map([], |row| <(String, String)>::try_from(row))?;
    let mut outdated = Vec::new();
    for (name, excluded) in tracked.collect::<Result<Vec<_>, _>>()? {
        let excluded: Vec<String> = json::decode(&excluded)?;
        let Some(shape) = current_shape(conn, &name)? else {
            continue;
        };
        // It may have been renamed, and must not appear under its new name.
        if let Some(lost) = excluded.iter().find(|it| !shape.has_column(it)) {
            log::warn!(
                "{name:?} has lost its excluded column {lost:?}: track it again with the new name"
            );
            if is_installed(conn, &name)? {
                continue;
            }
            log::error!("{name:?} was created anew without that column, and is not tracked");
        } else if installed(conn, &shape.name)? != triggers::objects(&shape, &excluded) {
            outdated.push((name, shape, excluded));
        }
    }
    Ok(outdated)
}

/// An untracked table that now has the name comes first, as in a migration that keeps the old one
/// for a while.
fn current_shape(conn: &Connection, name: &str) -> Result<Option<Shape>> {
    let read = |name: &str| match Shape::read(conn, name) {
        Err(Error::InvalidArgument { .. }) => Ok(None),
        other => other,
    };
    let is_anothers = rows(conn, TRACKED_AS, name, |row| row.get::<_, String>(0))?
        .iter()
        .any(|it| it != name);
    match (
        read(name)?.filter(|_| !is_anothers),
        table_of_triggers(conn, name)?,
    ) {
        (None, Some(renamed)) => read(&renamed),
        (shape, _) => Ok(shape),
    }
}

fn is_installed(conn: &Connection, name: &str) -> Result<bool> {
    Ok(table_of_triggers(conn, name)?.is_some())
}

fn table_of_triggers(conn: &Connection, name: &str) -> Result<Option<String>> {
    let sql = "SELECT tbl_name FROM main.sqlite_master WHERE name = 'rowwatch_insert:' || ?";
    Ok(conn.query_row(sql, [name], |row| row.get(0)).optional()?)
}

/// Ours, and any trigger on the table that is newer. The newest fires first, and if that were the
/// program's, its writes would be recorded before the write that caused them.
fn installed(conn: &Connection, table: &str) -> Result<Vec<Object>> {
    let sql = "SELECT name, sql FROM main.sqlite_master \
               WHERE tbl_name COLLATE NOCASE IN (?1, 'rowwatch_clashes:' || ?1) AND type != 'index' \
               AND rowid >= (SELECT rowid FROM main.sqlite_master WHERE name = 'rowwatch_clashes:' || ?1) \
               ORDER BY rowid";
    Ok(rows(conn, sql, table, |row| {
        let (name, sql) = row.try_into()?;
        Ok(Object { name, sql })
    })?)
}
