//! Finds the events of a range of times.

use std::ops::RangeInclusive;

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::params;

/// The lowest and the highest number among the events from `since` up to `until`, exclusive. A
/// clock can be set back, so events between the two may have other times.
pub(crate) fn span(tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<RangeInclusive<u64>>> {
    let ends = tx.operations().span(tx, since, until)?;
    Ok(ends.map(|(first, last)| first..=last))
}

/// The same ends, for a back end that has every event in its index on time.
pub(in crate::store) fn plain_span(
    tx: &mut Tx<'_>,
    since: i64,
    until: i64,
) -> Result<Option<(u64, u64)>> {
    // Given a bare `min(seq)`, a planner would walk the events in order until one matched.
    let sql =
        "SELECT min(seq + 0), max(seq + 0) FROM rowwatch_events WHERE time >= ?1 AND time < ?2";
    let ends = tx.one(sql, params![since, until], |it| {
        Ok(Option::zip(it.get()?, it.get()?))
    });
    Ok(ends?.flatten())
}
