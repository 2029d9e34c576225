//! Appends and reads the events of a journal in PostgreSQL.

use super::numbering;
use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::{Param, params};
use crate::store::tables::events::{Content, EventRow, PAGE_BYTES, Page, Selection};

/// The columns of an event, with a blank in place of a large document. No JSON is empty.
const SMALL_COLUMNS: &str = "seq, time, type, key, \
    CASE WHEN octet_length(payload) > 2048 THEN '' ELSE payload END, \
    CASE WHEN octet_length(metadata) > 2048 THEN '' ELSE metadata END, batch_before, batch_after";

const SIZE: &str = "(octet_length(payload) + coalesce(octet_length(metadata), 0))";

/// A key that is too long for a b-tree is found through an index of the events that have one.
pub(super) fn key_index(key: &str) -> &'static str {
    match key.len() {
        ..=2048 => " AND octet_length(key) <= 2048",
        _ => " AND octet_length(key) > 2048",
    }
}

pub(super) fn stage(tx: &mut Tx<'_>, event: &Content) -> Result<()> {
    let sql = "WITH added AS (INSERT INTO rowwatch_staged (time, type, key, payload) VALUES (rowwatch_now() + ?1, ?2, ?3, ?4)) \
               SELECT pg_notify('rowwatch', 'rowwatch_events')";
    tx.execute(
        sql,
        params![tx.skew(), &event.event_type, &event.key, &event.payload],
    )
    .map(drop)
}

pub(super) fn append(tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
    let column = |pick: fn(&Content) -> Option<&str>| -> Vec<_> {
        events.iter().map(|it| pick(it)).collect()
    };
    let columns = [
        column(|it| Some(&it.event_type)),
        column(|it| it.key.as_deref()),
        column(|it| Some(&it.payload)),
        column(|it| it.metadata.as_deref()),
    ];
    let [types, keys, payloads, metadata] = columns.each_ref().map(|it| Param::Texts(it));
    let sql = "WITH batch AS MATERIALIZED (SELECT first, rowwatch_now() + ?2 AS time \
         FROM rowwatch_number(?1, ?7 = 1) first WHERE first IS NOT NULL), \
         added AS (INSERT INTO rowwatch_events \
         SELECT first + n - 1, time, type, key, payload, metadata, n - 1, ?1 - n \
         FROM batch, unnest(?3, ?4, ?5, ?6) WITH ORDINALITY AS given (type, key, payload, metadata, n)) \
         SELECT first FROM batch";
    let (count, skew) = (events.len(), tx.skew());
    let params =
        |has_caught_up: bool| *params![count, skew, types, keys, payloads, metadata, has_caught_up];
    match tx.one(sql, &params(false), |fields| fields.get())? {
        Some(first) => Ok(first),
        None => numbering::get_help(tx).and_then(|()| tx.value(sql, &params(true))),
    }
}

/// PostgreSQL sends every row of a result, whether or not it is read. A running sum of their sizes
/// doubles its work, so that is left for pages with a large event.
pub(super) fn select(tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<Page> {
    let has_blank =
        |it: &EventRow| it.content.payload.is_empty() || it.content.metadata.as_deref() == Some("");
    let page = selection.read(tx, selection.sql(tx, SMALL_COLUMNS))?;
    if !page.0.iter().any(has_blank) {
        return Ok(page);
    }
    let (all, params) = selection.sql(tx, "*");
    let order = format!("ORDER BY seq {}", selection.direction());
    let sql = format!(
        "SELECT * FROM (SELECT *, sum({SIZE}) OVER ({order} ROWS UNBOUNDED PRECEDING) - {SIZE} AS earlier \
         FROM ({all}) AS page) AS summed WHERE earlier <= {PAGE_BYTES} {order}"
    );
    selection.read(tx, (sql, params))
}
