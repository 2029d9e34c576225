//! `rowwatch_tracked`: which tables are meant to be tracked, and how.

use rusqlite::{Connection, Row};

use super::image::literal;
use crate::error::Result;
use crate::store::json;
use crate::store::tracker::Recording;

pub(super) struct Record {
    pub name: String,
    pub recording: Recording,
    pub is_lifted: bool,
    /// Since it was lifted.
    pub was_written: bool,
}

pub(super) fn all(conn: &Connection) -> Result<Vec<Record>> {
    let mut select = conn.prepare("SELECT * FROM rowwatch_tracked ORDER BY name")?;
    select.query_and_then([], read)?.collect()
}

pub(super) fn get(conn: &Connection, name: &str) -> Result<Option<Record>> {
    let mut select = conn.prepare_cached("SELECT * FROM rowwatch_tracked WHERE name = ?")?;
    select.query_and_then([name], read)?.next().transpose()
}

/// Format 1 has only the first two columns.
fn read(row: &Row<'_>) -> Result<Record> {
    let (dropped, lifted) = (
        row.get("dropped").unwrap_or("[]".to_owned()),
        row.get("lifted").unwrap_or(0),
    );
    let recording = Recording {
        dropped: json::decode(&dropped)?,
        excluded: json::decode(&row.get::<_, String>("excluded")?)?,
        changes_only: row.get("changes_only").unwrap_or(false),
    };
    Ok(Record {
        name: row.get("name")?,
        recording,
        is_lifted: lifted > 0,
        was_written: lifted > 1,
    })
}

/// It is not lifted afterwards.
pub(super) fn save(conn: &Connection, name: &str, recording: &Recording) -> Result<()> {
    let excluded = json::encode("excluded columns", &recording.excluded)?;
    let dropped = json::encode("excluded columns", &recording.dropped)?;
    let sql =
        "REPLACE INTO rowwatch_tracked (name, excluded, dropped, changes_only) VALUES (?, ?, ?, ?)";
    conn.execute(sql, (name, excluded, dropped, recording.changes_only))?;
    Ok(())
}

pub(super) fn lift(conn: &Connection, name: &str) -> Result<()> {
    conn.execute(
        "UPDATE rowwatch_tracked SET lifted = 1 WHERE name = ?",
        [name],
    )?;
    Ok(())
}

/// The statement with which a trigger notes a write to a lifted table.
pub(super) fn note_write(name: &str) -> String {
    format!(
        "UPDATE rowwatch_tracked SET lifted = 2 WHERE name = {} AND lifted = 1;",
        literal(name)
    )
}

pub(super) fn delete(conn: &Connection, name: &str) -> Result<bool> {
    Ok(conn.execute("DELETE FROM rowwatch_tracked WHERE name = ?", [name])? > 0)
}
