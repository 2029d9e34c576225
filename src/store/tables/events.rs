//! `rowwatch_events`, and the bounds in `rowwatch_meta`.

use std::fmt::Write;
use std::ops::ControlFlow;

use super::times;
use crate::error::{Error, Result};
use crate::store::Tx;
use crate::store::sql::{Fields, Param, params};

/// A page ends with the event that takes it past this size.
pub(crate) const PAGE_BYTES: usize = 8 << 20;

/// SQLite allows 500 terms in a compound SELECT.
pub(crate) const MAX_PROBES: usize = 256;

/// What the program gives of an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Content {
    pub event_type: String,
    pub key: Option<String>,
    pub payload: String,
    pub metadata: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EventRow {
    pub seq: u64,
    pub time: i64,
    pub content: Content,
    pub batch_before: u64,
    pub batch_after: u64,
}

impl EventRow {
    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let mut event = Self::read_alone(fields)?;
        (event.batch_before, event.batch_after) = (fields.get()?, fields.get()?);
        Ok(event)
    }

    /// Reads a copy that has no place in a batch.
    pub(super) fn read_alone(fields: &mut Fields<'_>) -> Result<Self> {
        Ok(Self {
            seq: fields.get()?,
            time: fields.get()?,
            content: Content {
                event_type: fields.get()?,
                key: fields.get()?,
                payload: fields.get()?,
                metadata: fields.get()?,
            },
            batch_before: 0,
            batch_after: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.content.payload.len() + self.content.metadata.as_ref().map_or(0, String::len)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// Events up to this number are gone.
    pub pruned: u64,
    /// The highest number that was committed.
    pub head: u64,
}

pub(crate) fn bounds(tx: &mut Tx<'_>) -> Result<Bounds> {
    let sql = "SELECT pruned, issued, (SELECT max(seq) FROM rowwatch_events) FROM rowwatch_meta";
    let bounds = tx.one(sql, &[], |fields| {
        let (pruned, issued) = (fields.get()?, fields.get()?);
        let head = fields.get::<Option<u64>>()?.unwrap_or(0).max(issued);
        Ok(Bounds { pruned, head })
    })?;
    bounds.ok_or_else(|| Error::damaged("rowwatch_meta is empty"))
}

/// An event by which a reader knows the journal again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landmark {
    pub seq: u64,
    time: i64,
}

impl Landmark {
    /// The last event up to this number.
    pub fn at(tx: &mut Tx<'_>, position: u64) -> Result<Option<Self>> {
        let sql = "SELECT seq, time FROM rowwatch_events WHERE seq <= ?1 ORDER BY seq DESC LIMIT 1";
        tx.one(sql, params![position], |fields| {
            Ok(Self {
                seq: fields.get()?,
                time: fields.get()?,
            })
        })
    }

    /// Whether its number is now unused, or another event's.
    pub fn is_lost(self, tx: &mut Tx<'_>) -> Result<bool> {
        let sql = "SELECT count(*) FROM rowwatch_meta WHERE pruned < ?1 \
                   AND NOT EXISTS (SELECT 1 FROM rowwatch_events WHERE seq = ?1 AND time = ?2)";
        tx.value(sql, params![self.seq, self.time])
    }
}

/// Keeps others from appending until the transaction ends. In PostgreSQL it also numbers the changes
/// of tracked tables that have come before.
pub(crate) fn take_journal(tx: &mut Tx<'_>) -> Result<()> {
    if tx.is_sqlite() {
        return Ok(());
    }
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

/// Keeps others from appending until the transaction ends, and gives the highest answer of
/// `highest` over everything that is committed and what the transaction has appended itself.
pub(crate) fn lock_and_find(
    tx: &mut Tx<'_>,
    highest: impl Fn(&mut Tx<'_>) -> Result<Option<u64>>,
) -> Result<Option<u64>> {
    take_journal(tx)?;
    let seen = highest(tx)?;
    match tx.operations().may_be_behind(tx)? {
        true => Ok(seen.max(tx.store.read_aside(highest)?)),
        false => Ok(seen),
    }
}

/// Gives the first of the consecutive numbers.
pub(crate) fn append(tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
    if !tx.is_sqlite() {
        return append_as_arrays(tx, events);
    }
    let head = bounds(tx)?.head;
    let (first, now) = (head + 1, tx.now()?);
    let begins_run = times::begins_run(Landmark::at(tx, head)?.map(|it| it.time), now);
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

/// Appends without waiting for the journal's lock, and so without learning the number.
pub(crate) fn stage(tx: &mut Tx<'_>, event: &Content) -> Result<()> {
    if tx.is_sqlite() {
        return append(tx, &[event]).map(drop);
    }
    let sql = "WITH added AS (INSERT INTO rowwatch_staged (time, type, key, payload) VALUES (rowwatch_now() + ?1, ?2, ?3, ?4)) \
               SELECT pg_notify('rowwatch', 'rowwatch_events')";
    tx.execute(
        sql,
        params![tx.skew(), &event.event_type, &event.key, &event.payload],
    )
    .map(drop)
}

fn append_as_arrays(tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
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

/// After a load.
pub(crate) fn resume_numbering(tx: &mut Tx<'_>, bounds: Bounds) -> Result<()> {
    tx.execute(
        "UPDATE rowwatch_meta SET pruned = ?1, issued = ?2",
        params![bounds.pruned, bounds.head],
    )?;
    if !tx.is_sqlite() {
        tx.execute(
            "SELECT setval('rowwatch_seq', ?1 + 1, false)",
            params![bounds.head],
        )?;
    }
    Ok(())
}

/// A lookup in one of the two indexes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Probe<'a> {
    Type(&'a str),
    Key(&'a str),
}

pub(crate) struct Selection<'a> {
    pub after: u64,
    pub through: u64,
    /// From the first time up to the second, exclusive.
    pub times: Option<(i64, i64)>,
    /// `None` for every event.
    pub probes: Option<&'a [Probe<'a>]>,
    pub is_reversed: bool,
    pub limit: usize,
}

/// Gives a page, and whether it is the last.
pub(crate) fn select(tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<(Vec<EventRow>, bool)> {
    if selection.after >= selection.through || selection.probes.is_some_and(<[_]>::is_empty) {
        return Ok((Vec::new(), true));
    }
    let ((sql, params), is_sqlite) = (selection.sql(), tx.is_sqlite());
    let mut read = |sql: &str| {
        let (mut page, mut bytes) = (Vec::new(), 0);
        tx.sql.query_bounded(sql, &params, &mut |fields| {
            bytes += page.push_mut(EventRow::read(fields)?).bytes();
            Ok(if bytes > PAGE_BYTES {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        let is_last = page.len() < selection.limit && bytes <= PAGE_BYTES;
        Ok((page, is_last))
    };
    if is_sqlite {
        return read(&sql);
    }
    // PostgreSQL sends every row of a result, whether or not it is read. A running sum of their
    // sizes doubles its work, so that is left for pages with a large event.
    let has_blank =
        |it: &EventRow| it.content.payload.is_empty() || it.content.metadata.as_deref() == Some("");
    match read(&with_large_ones_blank(&sql))? {
        (page, _) if page.iter().any(has_blank) => read(&selection.cut_at_page_bytes(&sql)),
        whole => Ok(whole),
    }
}

const SIZE: &str = "(octet_length(payload) + coalesce(octet_length(metadata), 0))";

/// No JSON is empty, so a blank shows what was left out.
fn with_large_ones_blank(sql: &str) -> String {
    let [payload, metadata] = ["payload", "metadata"]
        .map(|it| format!("CASE WHEN octet_length({it}) > 2048 THEN '' ELSE {it} END"));
    sql.replacen(
        '*',
        &format!("seq, time, type, key, {payload}, {metadata}, batch_before, batch_after"),
        1,
    )
}

impl<'a> Selection<'a> {
    fn cut_at_page_bytes(&self, sql: &str) -> String {
        let order = format!("ORDER BY seq {}", self.direction());
        format!(
            "SELECT * FROM (SELECT *, sum({SIZE}) OVER ({order} ROWS UNBOUNDED PRECEDING) - {SIZE} AS earlier \
             FROM ({sql}) AS page) AS summed WHERE earlier <= {PAGE_BYTES} {order}"
        )
    }

    fn direction(&self) -> &'static str {
        if self.is_reversed { "DESC" } else { "ASC" }
    }

    /// Each probe is a subquery of its own, which walks its index in order and stops at the limit.
    /// For `type IN (…)` a planner would scan the table, or sort all matches for every page.
    fn sql(&self) -> (String, Vec<Param<'a>>) {
        let mut params: Vec<Param<'a>> =
            vec![self.after.into(), self.through.into(), self.limit.into()];
        let mut range = "seq > ?1 AND seq <= ?2".to_owned();
        if let Some((since, until)) = self.times {
            params.extend([Param::from(since), until.into()]);
            // The sum keeps a planner off the index on time, whose matches it would sort for each page.
            range += " AND time + 0 >= ?4 AND time + 0 < ?5";
        }
        let order = format!("ORDER BY seq {} LIMIT ?3 + 0", self.direction());
        let mut test = |probe: &Probe<'a>| {
            let (column, value) = match *probe {
                Probe::Type(value) => ("type", value),
                Probe::Key(value) => ("key", value),
            };
            params.push(value.into());
            format!("{column} = ?{} AND {range}", params.len())
        };
        let condition = match self.probes {
            None => range.clone(),
            Some([probe]) => test(probe),
            Some(probes) => {
                let mut union = String::new();
                for (index, probe) in probes.iter().enumerate() {
                    union += if index > 0 { " UNION " } else { "" };
                    let found = format!(
                        "SELECT seq FROM rowwatch_events WHERE {} {order}",
                        test(probe)
                    );
                    let _ = write!(union, "SELECT seq FROM ({found}) AS probe{index}");
                }
                format!("seq IN ({union} {order})")
            }
        };
        (
            format!("SELECT * FROM rowwatch_events WHERE {condition} {order}"),
            params,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Database;
    use crate::store::Store;

    #[test]
    fn types_and_keys_are_looked_up_in_their_indexes() {
        let store = Store::open(&Database::open_in_memory().unwrap()).unwrap();
        let plan = |probes: &[Probe<'_>]| {
            let selection = Selection {
                after: 0,
                through: 9,
                times: Some((0, 9)),
                probes: Some(probes),
                is_reversed: true,
                limit: 9,
            };
            let (sql, params) = selection.sql();
            let step = |it: &mut Fields<'_>| {
                (0..3)
                    .try_for_each(|_| it.get::<i64>().map(drop))
                    .and(it.get::<String>())
            };
            let steps =
                store.read(|tx| tx.all(&format!("EXPLAIN QUERY PLAN {sql}"), &params, step));
            steps.unwrap().join("\n")
        };
        let (by_type, by_key) = (
            "by_type (type=? AND rowid>? AND rowid<?)",
            "by_key (key=? AND rowid>? AND rowid<?)",
        );
        assert!(plan(&[Probe::Type("a")]).ends_with(by_type));
        assert!(plan(&[Probe::Key("a")]).ends_with(by_key));
        let both = plan(&[Probe::Type("a"), Probe::Key("b")]);
        assert!(
            both.contains(by_type) && both.contains(by_key) && !both.contains("SCAN rowwatch"),
            "{both}"
        );
    }
}
