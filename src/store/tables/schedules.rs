//! `rowwatch_schedules`.

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::{Param, params};

pub(crate) struct ScheduleRow {
    pub name: String,
    pub queue: String,
    /// `None` once it has no more ticks.
    pub next_at: Option<i64>,
    pub fired: u64,
    pub definition: String,
}

fn select(
    tx: &mut Tx<'_>,
    clauses: &str,
    locking: &str,
    params: &[Param<'_>],
) -> Result<Vec<ScheduleRow>> {
    let sql = format!("SELECT * FROM rowwatch_schedules {clauses} {locking}");
    tx.all(&sql, params, |fields| {
        Ok(ScheduleRow {
            name: fields.get()?,
            queue: fields.get()?,
            next_at: fields.get()?,
            fired: fields.get()?,
            definition: fields.get()?,
        })
    })
}

pub(crate) fn list(tx: &mut Tx<'_>) -> Result<Vec<ScheduleRow>> {
    select(tx, "ORDER BY name, queue", "", &[])
}

pub(crate) fn lock(tx: &mut Tx<'_>, queue: &str, name: &str) -> Result<Option<ScheduleRow>> {
    Ok(select(
        tx,
        "WHERE name = ?1 AND queue = ?2",
        tx.syntax().lock_rows,
        params![name, queue],
    )?
    .pop())
}

pub(crate) fn lock_due(
    tx: &mut Tx<'_>,
    queue: &str,
    now: i64,
    limit: usize,
) -> Result<Vec<ScheduleRow>> {
    let clauses = &format!(
        "WHERE queue = ?1 AND next_at <= ?2 ORDER BY next_at {}",
        tx.syntax().limit(3)
    );
    select(
        tx,
        clauses,
        tx.syntax().lock_free_rows,
        params![queue, now, limit],
    )
}

pub(crate) fn next_tick(tx: &mut Tx<'_>, queue: &str) -> Result<Option<i64>> {
    tx.value(
        "SELECT min(next_at) FROM rowwatch_schedules WHERE queue = ?1",
        params![queue],
    )
}

pub(crate) fn save(tx: &mut Tx<'_>, it: &ScheduleRow) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_schedules VALUES (?1, ?2, ?3, ?4, ?5) {}",
        (tx.syntax().or_update)("name, queue", "next_at = ?3, fired = ?4, definition = ?5")
    );
    tx.execute(
        sql,
        params![&it.name, &it.queue, it.next_at, it.fired, &it.definition],
    )
    .map(drop)
}

/// The queues that have a schedule of this name.
pub(crate) fn queues_with(tx: &mut Tx<'_>, name: &str) -> Result<Vec<String>> {
    let sql = "SELECT queue FROM rowwatch_schedules WHERE name = ?1 ORDER BY queue";
    tx.all(sql, params![name], |fields| fields.get())
}

pub(crate) fn delete(tx: &mut Tx<'_>, queue: &str, name: &str) -> Result<bool> {
    let sql = "DELETE FROM rowwatch_schedules WHERE name = ?1 AND queue = ?2";
    Ok(tx.execute(sql, params![name, queue])? > 0)
}
