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
    let sql = format!(
        "SELECT * FROM rowwatch_schedules {clauses} {}",
        tx.either("", locking)
    );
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
    select(tx, "ORDER BY name", "", &[])
}

pub(crate) fn lock(tx: &mut Tx<'_>, name: &str) -> Result<Option<ScheduleRow>> {
    Ok(select(tx, "WHERE name = ?1", "FOR UPDATE", params![name])?.pop())
}

pub(crate) fn lock_due(
    tx: &mut Tx<'_>,
    queue: &str,
    now: i64,
    limit: usize,
) -> Result<Vec<ScheduleRow>> {
    let clauses = "WHERE queue = ?1 AND next_at <= ?2 ORDER BY next_at LIMIT ?3 + 0";
    select(
        tx,
        clauses,
        "FOR UPDATE SKIP LOCKED",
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
    let sql = "INSERT INTO rowwatch_schedules VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (name) \
               DO UPDATE SET queue = ?2, next_at = ?3, fired = ?4, definition = ?5";
    tx.execute(
        sql,
        params![&it.name, &it.queue, it.next_at, it.fired, &it.definition],
    )
    .map(drop)
}

pub(crate) fn delete(tx: &mut Tx<'_>, name: &str) -> Result<bool> {
    Ok(tx.execute(
        "DELETE FROM rowwatch_schedules WHERE name = ?1",
        params![name],
    )? > 0)
}
