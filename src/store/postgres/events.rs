//! Numbers, appends and reads the events of a journal in PostgreSQL.

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::{Param, params};
use crate::store::tables::events::{Content, EventRow, PAGE_BYTES, Page, Selection};

/// The columns of an event, with a blank in place of a large document. No JSON is empty.
const SMALL_COLUMNS: &str = "seq, time, type, key, \
    CASE WHEN octet_length(payload) > 2048 THEN '' ELSE payload END, \
    CASE WHEN octet_length(metadata) > 2048 THEN '' ELSE metadata END, batch_before, batch_after";

const SIZE: &str = "(octet_length(payload) + coalesce(octet_length(metadata), 0))";

pub(super) fn take_journal(tx: &mut Tx<'_>) -> Result<()> {
    let needs_help = "SELECT count(*) WHERE current_setting('transaction_isolation') NOT LIKE 'read %' \
                      AND rowwatch_oldest_staged() IS NOT NULL";
    if tx.value(needs_help, &[])? {
        catch_up_aside(tx)?;
    }
    tx.execute("SELECT rowwatch_settle()", &[]).map(drop)
}

/// On an old snapshot, the changes that others have committed are numbered by another connection.
/// If that cannot be done, and one of them is to a row that we have changed since, ours would come first.
fn catch_up_aside(tx: &mut Tx<'_>) -> Result<()> {
    tx.store.catch_up_aside()?;
    let own = "SELECT DISTINCT key FROM rowwatch_staged WHERE xid = pg_current_xact_id_if_assigned() \
               AND (type LIKE '%.insert' OR metadata IS NOT NULL)";
    let keys: Vec<Option<String>> = tx.all(own, &[], |fields| fields.get())?;
    let keys = Vec::from_iter(keys.iter().map(Option::as_deref));
    let freed = "SELECT count(*) FROM rowwatch_staged WHERE type LIKE '%.delete' AND key = ANY (?1) \
                 OR metadata::json ->> 'old_key' = ANY (?1)";
    if !keys.is_empty()
        && tx
            .store
            .read_aside(|tx| tx.value(freed, &[Param::Texts(&keys)]))?
    {
        tx.operations()
            .fail_to_serialize(tx, "an earlier change to a tracked row has no number yet")?;
    }
    Ok(())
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
        None => catch_up_aside(tx).and_then(|()| tx.value(sql, &params(true))),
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
