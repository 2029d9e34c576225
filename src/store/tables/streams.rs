//! `rowwatch_streams`.

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::params;

pub(crate) fn cursor_name(stream: &str) -> String {
    format!("stream:{stream}")
}

pub(crate) struct StreamRow {
    pub name: String,
    pub is_running: bool,
    pub revision: i64,
    pub epoch: i64,
    pub config: String,
}

pub(crate) fn list(tx: &mut Tx<'_>) -> Result<Vec<StreamRow>> {
    let sql = "SELECT name, running, revision, epoch, config FROM rowwatch_streams ORDER BY name";
    tx.all(sql, &[], |fields| {
        Ok(StreamRow {
            name: fields.get()?,
            is_running: fields.get()?,
            revision: fields.get()?,
            epoch: fields.get()?,
            config: fields.get()?,
        })
    })
}

pub(crate) fn has_revision(tx: &mut Tx<'_>, name: &str, revision: i64) -> Result<bool> {
    tx.value(
        "SELECT count(*) FROM rowwatch_streams WHERE name = ?1 AND revision = ?2",
        params![name, revision],
    )
}

/// A new stream runs, and one that exists goes on as it was.
pub(crate) fn upsert(tx: &mut Tx<'_>, name: &str, config: &str) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_streams VALUES (?1, 1, ?2, ?2, ?3) {}",
        (tx.syntax().or_update)(
            "name",
            "revision = CASE WHEN rowwatch_streams.config = ?3 THEN rowwatch_streams.revision ELSE ?2 END, config = ?3"
        )
    );
    tx.execute(sql, params![name, new_revision(), config])
        .map(drop)
}

/// Makes servers restart the stream, if it is to run. Without `is_running` it is a reset.
pub(crate) fn revise(tx: &mut Tx<'_>, name: &str, is_running: Option<bool>) -> Result<bool> {
    let sql = "UPDATE rowwatch_streams SET revision = ?2, running = coalesce(?3, running), \
               epoch = CASE WHEN ?3 IS NULL THEN ?2 ELSE epoch END WHERE name = ?1";
    Ok(tx.execute(
        sql,
        params![name, new_revision(), is_running.map(i64::from)],
    )? > 0)
}

/// Does nothing if someone has changed the stream since that revision.
pub(crate) fn stop_revision(tx: &mut Tx<'_>, name: &str, revision: i64) -> Result<()> {
    let sql =
        "UPDATE rowwatch_streams SET revision = ?3, running = 0 WHERE name = ?1 AND revision = ?2";
    tx.execute(sql, params![name, revision, new_revision()])
        .map(drop)
}

pub(crate) fn delete(tx: &mut Tx<'_>, name: &str) -> Result<bool> {
    Ok(tx.execute(
        "DELETE FROM rowwatch_streams WHERE name = ?1",
        params![name],
    )? > 0)
}

/// Small enough to be exact in every reader of a dump.
fn new_revision() -> i64 {
    fastrand::i64(0..1 << 53)
}
