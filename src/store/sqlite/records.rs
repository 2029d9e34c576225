//! `rowwatch_tracked`: which tables are meant to be tracked, and how.

use rusqlite::{Connection, Row};

use crate::error::Result;
use crate::store::json;
use crate::store::tracker::Recording;

pub(super) struct Record {
    pub name: String,
    pub recording: Recording,
}

pub(super) fn all(conn: &Connection) -> Result<Vec<Record>> {
    let mut select = conn.prepare("SELECT * FROM rowwatch_tracked ORDER BY name")?;
    select.query_and_then([], read)?.collect()
}

pub(super) fn get(conn: &Connection, name: &str) -> Result<Option<Record>> {
    let mut select = conn.prepare("SELECT * FROM rowwatch_tracked WHERE name = ?")?;
    select.query_and_then([name], read)?.next().transpose()
}

/// Format 1 has only the first two columns.
fn read(row: &Row<'_>) -> Result<Record> {
    let recording = Recording {
        excluded: json::decode(&row.get::<_, String>("excluded")?)?,
        changes_only: row.get("changes_only").unwrap_or(false),
    };
    Ok(Record {
        name: row.get("name")?,
        recording,
    })
}

pub(super) fn add(conn: &Connection, name: &str, recording: &Recording) -> Result<()> {
    let excluded = json::encode("excluded columns", &recording.excluded)?;
    let sql = "INSERT INTO rowwatch_tracked (name, excluded, changes_only) VALUES (?, ?, ?)";
    conn.execute(sql, (name, excluded, recording.changes_only))?;
    Ok(())
}

pub(super) fn delete(conn: &Connection, name: &str) -> Result<bool> {
    Ok(conn.execute("DELETE FROM rowwatch_tracked WHERE name = ?", [name])? > 0)
}
