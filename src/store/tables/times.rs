//! Finds the events of a range of times, through `rowwatch_events_by_time`.
//!
//! PostgreSQL indexes every event. SQLite need only index the first of a run, which is a row of
//! consecutive events whose times fall in one slot.

use std::ops::RangeInclusive;

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::{Fields, params};

/// In microseconds. It is part of format 2.
const SLOT: i64 = 100_000;

/// Whether an event of this time needs an entry in SQLite's index, after one of the time before.
pub(super) fn begins_run(before: Option<i64>, time: i64) -> bool {
    before.is_none_or(|it| it.div_euclid(SLOT) != time.div_euclid(SLOT))
}

/// The lowest and the highest number among the events from `since` up to `until`, exclusive. A
/// clock can be set back, so events between the two may have other times.
pub(crate) fn span(tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<RangeInclusive<u64>>> {
    let ends = |fields: &mut Fields<'_>| Ok(Option::zip(fields.get()?, fields.get()?));
    let ends = match tx.is_sqlite() && !tx.is_format_1()? {
        true => {
            let (earliest, latest) = (since.saturating_sub(SLOT), until.saturating_add(SLOT));
            tx.one(SPAN_OF_RUNS, params![since, until, earliest, latest], ends)?
        }
        false => tx.one(SPAN, params![since, until], ends)?,
    };
    Ok(ends.flatten().map(|(first, last)| first..=last))
}

/// Given a bare `min(seq)`, a planner would walk the events in order until one matched.
const SPAN: &str =
    "SELECT min(seq + 0), max(seq + 0) FROM rowwatch_events WHERE time >= ?1 AND time < ?2";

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
