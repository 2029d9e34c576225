//! `rowwatch_steps` and `rowwatch_signals`: what jobs have done, and what they wait for.

use crate::error::Result;
use crate::store::Tx;
use crate::store::older_formats::STEPS;
use crate::store::sql::params;

/// Values up to this size are read all at once.
const SMALL_BYTES: usize = 4096;

pub(crate) fn get(tx: &mut Tx<'_>, job: u64, name: &str) -> Result<Option<String>> {
    let sql = "SELECT value FROM rowwatch_steps WHERE job = ?1 AND name = ?2";
    tx.one(sql, params![job, name], |fields| fields.get())
}

pub(crate) fn small_ones_of(tx: &mut Tx<'_>, job: u64) -> Result<Vec<(String, String)>> {
    let sql = "SELECT name, value FROM rowwatch_steps WHERE job = ?1 AND length(value) <= ?2";
    tx.all(sql, params![job, SMALL_BYTES], |fields| {
        Ok((fields.get()?, fields.get()?))
    })
}

/// The name, the value and the time of each, in the order in which they were stored.
pub(crate) fn all_of(tx: &mut Tx<'_>, job: u64) -> Result<Vec<(String, String, Option<i64>)>> {
    let sql = format!(
        "SELECT name, value, time FROM {} WHERE job = ?1 ORDER BY coalesce(time, 0), name",
        tx.source(STEPS)?
    );
    tx.all(&sql, params![job], |fields| {
        Ok((fields.get()?, fields.get()?, fields.get()?))
    })
}

pub(crate) fn put(tx: &mut Tx<'_>, job: u64, name: &str, value: &str, now: i64) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_steps VALUES (?1, ?2, ?3, ?4) {}",
        (tx.syntax().or_update)("job, name", "value = ?3")
    );
    tx.execute(sql, params![job, name, value, now]).map(drop)
}

pub(crate) fn delete_of(tx: &mut Tx<'_>, job: u64) -> Result<()> {
    tx.execute("DELETE FROM rowwatch_steps WHERE job = ?1", params![job])
        .map(drop)
}

/// Its time and its payload.
pub(crate) fn signal(tx: &mut Tx<'_>, queue: &str, name: &str) -> Result<Option<(i64, String)>> {
    let sql = "SELECT time, payload FROM rowwatch_signals WHERE queue = ?1 AND name = ?2";
    tx.one(sql, params![queue, name], |fields| {
        Ok((fields.get()?, fields.get()?))
    })
}

/// Gives `false`, and changes nothing, if it was raised before.
pub(crate) fn raise_signal(
    tx: &mut Tx<'_>,
    queue: &str,
    name: &str,
    now: i64,
    payload: &str,
) -> Result<bool> {
    let sql = &format!(
        "INSERT INTO rowwatch_signals VALUES (?1, ?2, ?3, ?4) {}",
        tx.syntax().or_ignore
    );
    Ok(tx.execute(sql, params![queue, name, now, payload])? > 0)
}

pub(crate) fn delete_signal(tx: &mut Tx<'_>, queue: &str, name: &str) -> Result<bool> {
    let sql = "DELETE FROM rowwatch_signals WHERE queue = ?1 AND name = ?2";
    Ok(tx.execute(sql, params![queue, name])? > 0)
}

/// Those whose names start with `prefix` and a colon.
pub(crate) fn delete_signals_under(tx: &mut Tx<'_>, queue: &str, prefix: &str) -> Result<()> {
    let sql = "DELETE FROM rowwatch_signals WHERE queue = ?1 AND name > ?2 AND name < ?3";
    tx.execute(
        sql,
        params![queue, &format!("{prefix}:"), &format!("{prefix};")],
    )
    .map(drop)
}

pub(crate) fn small_signals_under(
    tx: &mut Tx<'_>,
    queue: &str,
    prefix: &str,
) -> Result<Vec<(String, String)>> {
    let sql = "SELECT name, payload FROM rowwatch_signals WHERE queue = ?1 AND name > ?2 AND name < ?3 AND length(payload) <= ?4";
    let (from, to) = (format!("{prefix}:"), format!("{prefix};"));
    tx.all(sql, params![queue, &from, &to, SMALL_BYTES], |fields| {
        Ok((fields.get()?, fields.get()?))
    })
}
