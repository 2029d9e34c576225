//! `rowwatch_cursors`.

use std::time::SystemTime;

use serde::Serialize;

use super::events;
use crate::error::Result;
use crate::store::older_formats::CURSORS;
use crate::store::sql::params;
use crate::store::{Tx, time};

/// Where a durable reader of the journal stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CursorInfo {
    /// The name of the consumer or stream.
    pub name: String,
    /// Every event up to this number is done with.
    pub position: u64,
    /// How far the journal's head is ahead, whether or not those events match.
    pub lag: u64,
    /// Events that it had not read were pruned. It must be reset.
    pub is_pruned: bool,
    /// Its retries have run out, and it is held at one batch.
    pub is_blocked: bool,
    /// The failures since the last success.
    pub attempts: u32,
    /// The last failure, even if successes have followed.
    pub error: Option<String>,
    /// When that was.
    #[serde(serialize_with = "time::serialize")]
    pub error_at: Option<SystemTime>,
}

/// Where a reader stands.
#[derive(Clone, Copy, Default)]
pub(crate) struct ResumePoint {
    pub position: u64,
    /// If it began among spared events: how far pruning had gone, which is no loss to it.
    pub excused: Option<u64>,
}

impl ResumePoint {
    pub fn at(position: u64) -> Self {
        Self {
            position,
            excused: None,
        }
    }
}

pub(crate) struct CursorRow {
    pub filters: String,
    pub resume_point: ResumePoint,
    pub token: i64,
    /// The end of a batch that must be sent again as it was.
    pub pending: Option<u64>,
    pub has_failed: bool,
}

/// What a stream's receiver has said.
#[derive(Default)]
pub(crate) struct Answers {
    pub success_at: Option<i64>,
    pub at_success: Option<String>,
    pub at_error: Option<String>,
}

pub(crate) fn get(tx: &mut Tx<'_>, name: &str) -> Result<Option<CursorRow>> {
    let sql = format!(
        "SELECT filters, position, excused, token, pending, attempts FROM {} WHERE name = ?1",
        tx.source(CURSORS)?
    );
    tx.one(&sql, params![name], |fields| {
        Ok(CursorRow {
            filters: fields.get()?,
            resume_point: ResumePoint {
                position: fields.get()?,
                excused: fields.get()?,
            },
            token: fields.get()?,
            pending: fields.get()?,
            has_failed: fields.get()?,
        })
    })
}

pub(crate) fn list(tx: &mut Tx<'_>) -> Result<Vec<CursorInfo>> {
    let bounds = events::bounds(tx)?;
    let sql = format!(
        "SELECT position, excused, name, blocked, attempts, error, error_at FROM {} ORDER BY name",
        tx.source(CURSORS)?
    );
    tx.all(&sql, &[], |fields| {
        let (position, excused): (u64, Option<u64>) = (fields.get()?, fields.get()?);
        Ok(CursorInfo {
            name: fields.get()?,
            position,
            lag: bounds.head.saturating_sub(position),
            is_pruned: position.max(excused.unwrap_or(0)) < bounds.pruned,
            is_blocked: fields.get()?,
            attempts: fields.get()?,
            error: fields.get()?,
            error_at: fields.get::<Option<i64>>()?.map(time::system),
        })
    })
}

pub(crate) fn slowest(tx: &mut Tx<'_>) -> Result<Option<u64>> {
    tx.value("SELECT min(position) FROM rowwatch_cursors", &[])
}

/// Leaves one that exists as it is.
pub(crate) fn create(tx: &mut Tx<'_>, name: &str, filters: &str, at: ResumePoint) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_cursors (name, filters, position, excused) VALUES (?1, ?2, ?3, ?4) {}",
        tx.syntax().or_ignore
    );
    tx.execute(sql, params![name, filters, at.position, at.excused])
        .map(drop)
}

/// Shuts out the former holder.
pub(crate) fn claim(tx: &mut Tx<'_>, name: &str) -> Result<Option<CursorRow>> {
    let sql = "UPDATE rowwatch_cursors SET token = ?2 WHERE name = ?1";
    tx.execute(sql, params![name, fastrand::i64(..)])?;
    get(tx, name)
}

/// Gives `false` if the token is no longer the cursor's.
pub(crate) fn save(tx: &mut Tx<'_>, name: &str, token: i64, position: u64) -> Result<bool> {
    let sql = "UPDATE rowwatch_cursors SET position = ?3, attempts = 0, blocked = 0 WHERE name = ?1 AND token = ?2";
    Ok(tx.execute(sql, params![name, token, position])? > 0)
}

/// Gives `false` if the token is no longer the cursor's.
pub(crate) fn note_pending(tx: &mut Tx<'_>, name: &str, token: i64, last: u64) -> Result<bool> {
    let sql = "UPDATE rowwatch_cursors SET pending = ?3 WHERE name = ?1 AND token = ?2";
    Ok(tx.execute(sql, params![name, token, last])? > 0)
}

pub(crate) fn note_success(tx: &mut Tx<'_>, name: &str, answer: &str) -> Result<()> {
    let sql = "UPDATE rowwatch_cursors SET success_at = ?2, success_answer = nullif(?3, '') WHERE name = ?1";
    let now = tx.now()?;
    tx.execute(sql, params![name, now, answer]).map(drop)
}

pub(crate) fn answers(tx: &mut Tx<'_>, name: &str) -> Result<Answers> {
    let sql = &format!(
        "SELECT success_at, success_answer, error_answer FROM {} WHERE name = ?1",
        tx.source(CURSORS)?
    );
    let answers = tx.one(sql, params![name], |fields| {
        Ok(Answers {
            success_at: fields.get()?,
            at_success: fields.get()?,
            at_error: fields.get()?,
        })
    })?;
    Ok(answers.unwrap_or_default())
}

/// A cursor that is blocked stays so until it moves, although a restart gives it new retries.
pub(crate) fn note_failure(
    tx: &mut Tx<'_>,
    name: &str,
    token: i64,
    (error, answer): (&str, Option<&str>),
    is_blocked: bool,
) -> Result<()> {
    let sql = "UPDATE rowwatch_cursors SET attempts = attempts + 1, blocked = CASE WHEN ?3 = 0 THEN blocked ELSE 1 END, \
               error = ?4, error_at = ?5, error_answer = ?6 WHERE name = ?1 AND token = ?2";
    let now = tx.now()?;
    tx.execute(sql, params![name, token, is_blocked, error, now, answer])
        .map(drop)
}

/// For a reader that cannot even be started, and so holds no token.
pub(crate) fn block(tx: &mut Tx<'_>, name: &str, error: &str) -> Result<()> {
    let sql = "UPDATE rowwatch_cursors SET attempts = attempts + 1, blocked = 1, error = ?2, error_at = ?3, \
               error_answer = NULL WHERE name = ?1 AND blocked = 0";
    let now = tx.now()?;
    tx.execute(sql, params![name, error, now]).map(drop)
}

pub(crate) fn reset(tx: &mut Tx<'_>, name: &str, to: ResumePoint) -> Result<bool> {
    nudge(tx)?;
    let sql = "UPDATE rowwatch_cursors SET position = ?2, excused = ?4, pending = NULL, token = ?3, attempts = 0, blocked = 0 WHERE name = ?1";
    Ok(tx.execute(
        sql,
        params![name, to.position, fastrand::i64(..), to.excused],
    )? > 0)
}

pub(crate) fn delete(tx: &mut Tx<'_>, name: &str) -> Result<bool> {
    nudge(tx)?;
    Ok(tx.execute(
        "DELETE FROM rowwatch_cursors WHERE name = ?1",
        params![name],
    )? > 0)
}

/// Wakes every reader. They do not listen to the cursors, or each save would wake them all.
pub(super) fn nudge(tx: &mut Tx<'_>) -> Result<()> {
    tx.execute("UPDATE rowwatch_meta SET nudges = nudges + 1", &[])
        .map(drop)
}
