//! `rowwatch_dead_letters`.

use serde::Serialize;

use super::counters::{self, Counter};
use super::cursors;
use super::events::EventRow;
use crate::error::{Error, Result};
use crate::store::Tx;
use crate::store::sql::{Fields, Param, params};

/// What has become of a dead letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeadLetterStatus {
    /// It waits for someone to look at it.
    Failed,
    /// It waits for its consumer to handle it again.
    Replaying,
    /// A replay has succeeded.
    Resolved,
}

impl std::fmt::Display for DeadLetterStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LetterRow {
    pub id: u64,
    pub consumer: String,
    pub status: DeadLetterStatus,
    pub error: String,
    pub error_at: i64,
    pub event: EventRow,
}

fn select(tx: &mut Tx<'_>, clauses: &str, params: &[Param<'_>]) -> Result<Vec<LetterRow>> {
    tx.all(
        &format!("SELECT * FROM rowwatch_dead_letters WHERE {clauses}"),
        params,
        read,
    )
}

fn read(fields: &mut Fields<'_>) -> Result<LetterRow> {
    Ok(LetterRow {
        id: fields.get()?,
        consumer: fields.get()?,
        status: match &*fields.get::<String>()? {
            "failed" => DeadLetterStatus::Failed,
            "replaying" => DeadLetterStatus::Replaying,
            "resolved" => DeadLetterStatus::Resolved,
            _ => return Err(Error::damaged("a dead letter has an unknown status")),
        },
        error: fields.get()?,
        error_at: fields.get()?,
        event: EventRow::read_alone(fields)?,
    })
}

pub(crate) fn add(tx: &mut Tx<'_>, consumer: &str, event: &EventRow, error: &str) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_dead_letters (consumer, status, error, error_at, seq, time, type, {}, payload, metadata) \
               VALUES (?1, 'failed', ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
        tx.syntax().column("key")
    );
    let (now, it) = (tx.now()?, &event.content);
    let params = params![
        consumer,
        error,
        now,
        event.seq,
        event.time,
        &it.event_type,
        &it.key,
        &it.payload,
        &it.metadata
    ];
    tx.execute(sql, params)?;
    counters::add(tx, Counter::DeadLetters, consumer, 1)
}

pub(crate) fn list(tx: &mut Tx<'_>, after: u64, limit: usize) -> Result<Vec<LetterRow>> {
    let clauses = format!("id > ?1 ORDER BY id {}", tx.syntax().limit(2));
    select(tx, &clauses, params![after, limit])
}

/// Newest first.
pub(crate) fn unresolved(tx: &mut Tx<'_>, before: u64, limit: usize) -> Result<Vec<LetterRow>> {
    let clauses = format!(
        "id < ?1 AND status != 'resolved' ORDER BY id DESC {}",
        tx.syntax().limit(2)
    );
    select(tx, &clauses, params![before, limit])
}

pub(crate) fn next_to_replay(tx: &mut Tx<'_>, consumer: &str) -> Result<Option<LetterRow>> {
    let clauses = "consumer = ?1 AND status = 'replaying' ORDER BY id LIMIT 1";
    Ok(select(tx, clauses, params![consumer])?.pop())
}

pub(crate) fn count_unresolved(tx: &mut Tx<'_>) -> Result<u64> {
    tx.value(
        "SELECT count(*) FROM rowwatch_dead_letters WHERE status != 'resolved'",
        &[],
    )
}

pub(crate) fn count_unresolved_of(tx: &mut Tx<'_>, consumer: &str) -> Result<u64> {
    let sql = "SELECT count(*) FROM rowwatch_dead_letters WHERE consumer = ?1 AND status IN ('failed', 'replaying')";
    tx.value(sql, params![consumer])
}

pub(crate) fn request_replay(tx: &mut Tx<'_>, id: u64) -> Result<bool> {
    cursors::nudge(tx)?;
    let sql = "UPDATE rowwatch_dead_letters SET status = 'replaying' WHERE id = ?1 AND status != 'resolved'";
    Ok(tx.execute(sql, params![id])? > 0)
}

/// The ids of one consumer or of all, oldest first.
pub(crate) fn ids_of(tx: &mut Tx<'_>, consumer: Option<&str>) -> Result<Vec<u64>> {
    let sql = "SELECT id FROM rowwatch_dead_letters WHERE ?1 IS NULL OR consumer = ?1 ORDER BY id";
    tx.all(sql, params![consumer], |fields| fields.get())
}

/// Leaves one that waits for a replay already.
pub(crate) fn request_replay_if_failed(tx: &mut Tx<'_>, id: u64) -> Result<bool> {
    let sql =
        "UPDATE rowwatch_dead_letters SET status = 'replaying' WHERE id = ?1 AND status = 'failed'";
    let was_failed = tx.execute(sql, params![id])? > 0;
    if was_failed {
        cursors::nudge(tx)?;
    }
    Ok(was_failed)
}

/// Gives `false` if it no longer waits for a replay.
pub(crate) fn resolve(tx: &mut Tx<'_>, id: u64) -> Result<bool> {
    let sql = "UPDATE rowwatch_dead_letters SET status = 'resolved' WHERE id = ?1 AND status = 'replaying'";
    Ok(tx.execute(sql, params![id])? > 0)
}

pub(crate) fn fail_again(tx: &mut Tx<'_>, id: u64, error: &str) -> Result<()> {
    let sql = "UPDATE rowwatch_dead_letters SET status = 'failed', error = ?2, error_at = ?3 WHERE id = ?1";
    let now = tx.now()?;
    tx.execute(sql, params![id, error, now]).map(drop)
}

pub(crate) fn delete(tx: &mut Tx<'_>, id: u64) -> Result<bool> {
    Ok(tx.execute(
        "DELETE FROM rowwatch_dead_letters WHERE id = ?1",
        params![id],
    )? > 0)
}

pub(crate) fn delete_all(tx: &mut Tx<'_>, consumer: Option<&str>) -> Result<u64> {
    tx.execute(
        "DELETE FROM rowwatch_dead_letters WHERE ?1 IS NULL OR consumer = ?1",
        params![consumer],
    )
}
