//! `rowwatch_events`, and the bounds in `rowwatch_meta`.

use std::fmt::Write;
use std::ops::ControlFlow;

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
    pub time: i64,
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

/// Keeps others from appending until the transaction ends, and gives the highest answer of
/// `highest` over everything that is committed and what the transaction has appended itself.
pub(crate) fn lock_and_find(
    tx: &mut Tx<'_>,
    highest: impl Fn(&mut Tx<'_>) -> Result<Option<u64>>,
) -> Result<Option<u64>> {
    tx.operations().take_journal(tx)?;
    let seen = highest(tx)?;
    match tx.operations().may_be_behind(tx)? {
        true => Ok(seen.max(tx.store.read_aside(highest)?)),
        false => Ok(seen),
    }
}

/// Gives the first of the consecutive numbers.
pub(crate) fn append(tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
    tx.operations().append(tx, events)
}

/// Appends without waiting for the journal's lock, and so without learning the number.
pub(crate) fn stage(tx: &mut Tx<'_>, event: &Content) -> Result<()> {
    tx.operations().stage(tx, event)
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

/// Some events, and whether they are the last.
pub(crate) type Page = (Vec<EventRow>, bool);

pub(crate) fn select(tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<Page> {
    if selection.after >= selection.through || selection.probes.is_some_and(<[_]>::is_empty) {
        return Ok((Vec::new(), true));
    }
    tx.operations().select_events(tx, selection)
}

impl<'a> Selection<'a> {
    /// Runs a statement that gives the selected events, and stops at the end of a page.
    pub(in crate::store) fn read(
        &self,
        tx: &mut Tx<'_>,
        (sql, params): (String, Vec<Param<'_>>),
    ) -> Result<Page> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        tx.sql.query_bounded(&sql, &params, &mut |fields| {
            bytes += page.push_mut(EventRow::read(fields)?).bytes();
            Ok(match bytes > PAGE_BYTES {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            })
        })?;
        let is_last = page.len() < self.limit && bytes <= PAGE_BYTES;
        Ok((page, is_last))
    }

    pub(in crate::store) fn direction(&self) -> &'static str {
        if self.is_reversed { "DESC" } else { "ASC" }
    }

    /// Each probe is a subquery of its own, which walks its index in order and stops at the limit.
    /// For `type IN (…)` a planner would scan the table, or sort all matches for every page.
    pub(in crate::store) fn sql(&self, tx: &Tx<'_>, columns: &str) -> (String, Vec<Param<'a>>) {
        let mut params: Vec<Param<'a>> =
            vec![self.after.into(), self.through.into(), self.limit.into()];
        let mut range = "seq > ?1 AND seq <= ?2".to_owned();
        if let Some((since, until)) = self.times {
            params.extend([Param::from(since), until.into()]);
            // The sum keeps a planner off the index on time, whose matches it would sort for each page.
            range += " AND time + 0 >= ?4 AND time + 0 < ?5";
        }
        let order = format!("ORDER BY seq {} {}", self.direction(), tx.syntax().limit(3));
        let mut test = |probe: &Probe<'a>| {
            let (column, value, index) = match *probe {
                Probe::Type(value) => ("type", value, ""),
                Probe::Key(value) => ("key", value, (tx.syntax().key_index)(value)),
            };
            params.push(value.into());
            format!(
                "{} = ?{}{index} AND {range}",
                tx.syntax().column(column),
                params.len()
            )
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
            format!("SELECT {columns} FROM rowwatch_events WHERE {condition} {order}"),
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
            let step = |it: &mut Fields<'_>| {
                (0..3)
                    .try_for_each(|_| it.get::<i64>().map(drop))
                    .and(it.get::<String>())
            };
            let steps = store.read(|tx| {
                let (sql, params) = selection.sql(tx, "*");
                tx.all(&format!("EXPLAIN QUERY PLAN {sql}"), &params, step)
            });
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
