//! Appends, finds and deletes the events of a journal in SQLite.
//!
//! The index on time need only have the first event of a run, which is a row of consecutive events
//! whose times fall in one slot.

use crate::error::Result;
use crate::store::Tx;
use crate::store::older_formats::Addition;
use crate::store::sql::{Param, params};
use crate::store::tables::events::{Content, Landmark, bounds};
use crate::store::tables::times;

/// In microseconds. It is part of format 2.
const SLOT: i64 = 100_000;

/// Finds the runs that begin within a slot of the range, and walks inwards from both of their ends.
const SPAN_OF_RUNS: &str = "\
    WITH starts AS MATERIALIZED ( \
        SELECT min(seq + 0) AS low, max(seq + 0) AS high FROM rowwatch_events INDEXED BY rowwatch_events_by_time \
        WHERE in_time_index = 1 AND time >= ?3 AND time < ?4), \
    runs AS MATERIALIZED ( \
        SELECT low, ifnull( \
            (SELECT seq - 1 FROM rowwatch_events NOT INDEXED WHERE seq > high AND in_time_index = 1 ORDER BY seq LIMIT 1), \
            (SELECT max(seq) FROM rowwatch_events)) AS high \
        FROM starts) \
    SELECT \
        (SELECT seq FROM rowwatch_events WHERE seq BETWEEN low AND high AND time >= ?1 AND time < ?2 ORDER BY seq LIMIT 1), \
        (SELECT seq FROM rowwatch_events WHERE seq BETWEEN low AND high AND time >= ?1 AND time < ?2 ORDER BY seq DESC LIMIT 1) \
    FROM runs";

pub(super) fn append(tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
    let head = bounds(tx)?.head;
    let (first, now) = (head + 1, tx.now()?);
    let begins_run =
        Landmark::at(tx, head)?.is_none_or(|it| it.time.div_euclid(SLOT) != now.div_euclid(SLOT));
    for (before, it) in events.iter().enumerate() {
        let (seq, after) = (first + before as u64, events.len() - before - 1);
        tx.execute(
            "INSERT INTO rowwatch_events VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
            params![
                seq,
                now,
                &it.event_type,
                &it.key,
                &it.payload,
                &it.metadata,
                before,
                after,
                begins_run && before == 0
            ],
        )?;
    }
    Ok(first)
}

pub(super) fn span(tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<(u64, u64)>> {
    if !tx.has(Addition::TimeIndex)? {
        return times::plain_span(tx, since, until);
    }
    let params = params![
        since,
        until,
        since.saturating_sub(SLOT),
        until.saturating_add(SLOT)
    ];
    let ends = tx.one(SPAN_OF_RUNS, params, |it| {
        Ok(Option::zip(it.get()?, it.get()?))
    });
    Ok(ends?.flatten())
}

pub(super) fn delete(tx: &mut Tx<'_>, condition: &str, params: &[Param<'_>]) -> Result<u64> {
    let sql = format!("DELETE FROM rowwatch_events WHERE {condition}");
    // Otherwise each of these would be put in the index on time just before it is deleted.
    let followers = tx.execute(&format!("{sql} AND in_time_index = 0"), params)?;
    Ok(followers + tx.execute(&sql, params)?)
}
