//! Deletes from `rowwatch_events`, and notes in `rowwatch_spared_types` what was left alone.

use std::ops::Range;

use super::events;
use crate::error::Result;
use crate::store::Tx;
use crate::store::older_formats::SPARED_TYPES;
use crate::store::sql::{Param, params};

/// The number of the event that has `count` newer ones, unless that is below `lowest`.
pub(crate) fn before_newest(tx: &mut Tx<'_>, count: u64, lowest: u64) -> Result<Option<u64>> {
    if events::bounds(tx)?.head.saturating_sub(lowest) < count {
        return Ok(None);
    }
    let sql = &format!(
        "SELECT seq FROM rowwatch_events WHERE seq >= ?2 ORDER BY seq DESC LIMIT 1 OFFSET ?1{}",
        tx.syntax().after_limit
    );
    tx.one(sql, params![count, lowest], |fields| fields.get())
}

/// The first event in a range that has this time or a later one. It reads only those before it.
pub(crate) fn first_since(tx: &mut Tx<'_>, range: Range<u64>, time: i64) -> Result<Option<u64>> {
    // The sum keeps a planner off the index on time, in which it would read every newer event.
    let sql = "SELECT seq FROM rowwatch_events WHERE seq >= ?1 AND seq < ?2 AND time + 0 >= ?3 ORDER BY seq LIMIT 1";
    tx.one(sql, params![range.start, range.end, time], |fields| {
        fields.get()
    })
}

/// The number of the oldest event of any other type. It reads none of the spared ones.
pub(crate) fn oldest_unspared(tx: &mut Tx<'_>, spared: &[&str]) -> Result<Option<u64>> {
    if spared.is_empty() {
        return oldest(tx);
    }
    // Ordered by a range of types, the lookup can only go through the index on type.
    let sql = format!(
        "SELECT it, (SELECT seq FROM rowwatch_events WHERE type >= it ORDER BY type, seq LIMIT 1) FROM ({}) AS types",
        super::distinct("rowwatch_events", "type")
    );
    let firsts: Vec<(String, u64)> = tx.all(&sql, &[], |it| Ok((it.get()?, it.get()?)))?;
    Ok(firsts
        .into_iter()
        .filter(|it| !spared.contains(&&*it.0))
        .map(|it| it.1)
        .min())
}

/// The number of the oldest event, which may be a spared one.
pub(crate) fn oldest(tx: &mut Tx<'_>) -> Result<Option<u64>> {
    tx.value("SELECT min(seq) FROM rowwatch_events", &[])
}

/// The numbers of up to `limit` of the oldest events in a range.
pub(crate) fn first_of(
    tx: &mut Tx<'_>,
    range: Range<u64>,
    limit: u64,
) -> Result<Option<Range<u64>>> {
    let sql = &format!(
        "SELECT max(seq) FROM (SELECT seq FROM rowwatch_events WHERE seq >= ?1 AND seq < ?2 \
               ORDER BY seq {}) AS oldest",
        tx.syntax().limit(3)
    );
    let last: Option<u64> = tx.value(sql, params![range.start, range.end, limit])?;
    Ok(last.map(|last| range.start..last + 1))
}

/// Deletes the events in a range, but for those of some types, and gives how many.
pub(crate) fn delete(tx: &mut Tx<'_>, range: Range<u64>, spared: &[&str]) -> Result<u64> {
    let mut params = Vec::from_iter(spared.iter().map(|&it| Param::from(it)));
    // No type is empty.
    let list = String::from_iter((1..=spared.len()).map(|it| format!(", ?{it}")));
    let (is_not_spared, last) = (format!("type NOT IN (''{list})"), range.end - 1);
    params.extend([Param::from(range.start), last.into()]);
    let condition = format!(
        "{is_not_spared} AND seq >= ?{} AND seq <= ?{}",
        params.len() - 1,
        params.len(),
    );
    let deleted = tx.operations().delete_events(tx, &condition, &params)?;
    if deleted == 0 {
        return Ok(0);
    }
    let sql = format!("DELETE FROM rowwatch_spared_types WHERE {is_not_spared}");
    tx.execute(&sql, &params[..spared.len()])?;
    let noted: Vec<String> =
        tx.all("SELECT type FROM rowwatch_spared_types", &[], |it| it.get())?;
    for &event_type in spared
        .iter()
        .filter(|it| !noted.iter().any(|noted| noted == *it))
    {
        let sql = &format!(
            "INSERT INTO rowwatch_spared_types SELECT ?1, pruned FROM rowwatch_meta WHERE true {}",
            tx.syntax().or_ignore
        );
        tx.execute(sql, params![event_type])?;
    }
    let sql =
        "UPDATE rowwatch_cursors SET excused = NULL WHERE excused IS NOT NULL AND position < ?1";
    tx.execute(sql, params![last])?;
    let sql = "UPDATE rowwatch_meta SET pruned = ?1, issued = CASE WHEN issued > ?1 THEN issued ELSE ?1 END \
               WHERE pruned < ?1";
    tx.execute(sql, params![last]).map(|_| deleted)
}

/// The number up to which events of this type may be gone, if pruning has spared it since.
pub(crate) fn spared_after(tx: &mut Tx<'_>, event_type: &str) -> Result<Option<u64>> {
    if event_type.contains('\0') {
        return Ok(None);
    }
    let sql = &format!(
        "SELECT pruned FROM {} WHERE type = ?1",
        tx.source(SPARED_TYPES)?
    );
    tx.one(sql, params![event_type], |fields| fields.get())
}
