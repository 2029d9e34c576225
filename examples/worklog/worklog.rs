//! Buckets of timed events, and amendments to them.

use std::ops::Range;
use std::path::Path;

use jiff::Timestamp;
use rowwatch::journal::Journal;
use rowwatch::rusqlite::types::ValueRef;
use rowwatch::rusqlite::{Connection, Params, params};
use rowwatch::serde_json::{self, Value};
use rowwatch::{Database, Live};
use serde::{Deserialize, Serialize};

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub id: i64,
    pub bucket: String,
    pub starts: i64,
    pub ends: i64,
    /// As it was inserted or last updated. No amendment changes it.
    pub data: Value,
    /// Oldest first.
    pub amendments: Vec<Amendment>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Amendment {
    pub note: String,
    pub data: Value,
}

impl Event {
    pub fn current_data(&self) -> &Value {
        self.amendments.last().map_or(&self.data, |it| &it.data)
    }
}

pub struct Worklog {
    pub db: Database,
    pub journal: Journal,
}

impl Worklog {
    pub fn open(path: impl AsRef<Path>) -> Outcome<Self> {
        let db = Database::open(path)?;
        let journal = Journal::open(&db)?;
        db.write(|tx| {
            tx.execute_batch(include_str!("schema.sql"))?;
            ["events", "amendments"]
                .iter()
                .try_for_each(|table| journal.track_in(tx, table))
        })?;
        Ok(Self { db, journal })
    }

    /// Gives the event's id. A bucket comes to be with its first event.
    pub fn insert(&self, bucket: &str, time: Range<i64>, data: &Value) -> Outcome<i64> {
        let sql =
            "INSERT INTO events (bucket, starts, ends, data) VALUES (?, ?, ?, ?) RETURNING id";
        let row = params![bucket, time.start, time.end, data.to_string()];
        Ok(self.db.write(|tx| tx.query_row(sql, row, |it| it.get(0)))?)
    }

    pub fn update(&self, id: i64, time: Range<i64>, data: &Value) -> Outcome {
        let sql = "UPDATE events SET starts = ?, ends = ?, data = ? WHERE id = ?";
        match self
            .db
            .write(|tx| tx.execute(sql, params![time.start, time.end, data.to_string(), id]))?
        {
            0 => Err(format!("no event has the id {id}").into()),
            _ => Ok(()),
        }
    }

    /// The events that overlap `time`, by their starts.
    pub fn range(&self, bucket: &str, time: Range<i64>) -> Outcome<Vec<Event>> {
        self.db.read(|tx| overlapping(tx, bucket, &time))
    }

    pub fn latest(&self, bucket: &str) -> Outcome<Option<Event>> {
        let newest = "WHERE bucket = ? ORDER BY starts DESC, id DESC LIMIT 1";
        self.db.read(|tx| Ok(fetch(tx, newest, [bucket])?.pop()))
    }

    /// Attaches the amendment once to each event that overlaps any of `times`, and gives how many.
    pub fn amend(
        &self,
        bucket: &str,
        times: &[Range<i64>],
        amendment: &Amendment,
    ) -> Outcome<usize> {
        self.db.write(|tx| {
            let mut ids = std::collections::BTreeSet::new();
            for time in times {
                ids.extend(overlapping(tx, bucket, time)?.iter().map(|it| it.id));
            }
            ids.iter().try_for_each(|&id| attach(tx, id, amendment))?;
            Ok(ids.len())
        })
    }

    /// Any SELECT, as an array of values for each row. The database refuses one that writes.
    pub fn select(&self, sql: &str) -> Outcome<Vec<Value>> {
        self.db.read(|tx| {
            let mut statement = tx.prepare(sql)?;
            let columns = statement.column_count();
            let rows = statement.query_map([], |row| {
                (0..columns)
                    .map(|it| row.get_ref(it).map(to_json))
                    .collect()
            })?;
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    /// The seconds in each bucket: now, and whenever any program changes them.
    pub fn totals(&self) -> Outcome<Live<Vec<(String, i64)>>> {
        let totals = self.db.live_builder(|tx| {
            let mut statement =
                tx.prepare_cached("SELECT bucket, sum(ends - starts) FROM events GROUP BY 1")?;
            Ok(statement
                .query_map([], |row| row.try_into())?
                .collect::<Result<_, _>>()?)
        });
        Ok(totals.skip_equal().subscribe()?)
    }
}

/// Reads RFC 3339.
pub fn seconds(time: &str) -> Outcome<i64> {
    Ok(time
        .parse::<Timestamp>()
        .map_err(|_| format!("{time:?} is not a time such as 2026-01-31T09:00Z"))?
        .as_second())
}

pub fn attach(conn: &Connection, event: i64, amendment: &Amendment) -> Outcome {
    let mut insert =
        conn.prepare_cached("INSERT INTO amendments (event, note, data) VALUES (?, ?, ?)")?;
    Ok(insert
        .execute(params![event, amendment.note, amendment.data.to_string()])
        .map(drop)?)
}

pub fn fetch(conn: &Connection, clauses: &str, params: impl Params) -> Outcome<Vec<Event>> {
    let mut statement = conn.prepare_cached(&format!(
        "SELECT json_object('id', id, 'bucket', bucket, 'starts', starts, 'ends', ends, 'data', json(data), 'amendments', json((
            SELECT json_group_array(json_object('note', note, 'data', json(amendments.data)) ORDER BY amendments.id)
            FROM amendments WHERE event = events.id
         ))) FROM events {clauses}"
    ))?;
    let rows = statement.query_map(params, |row| row.get::<_, String>(0))?;
    rows.map(|json| Ok(serde_json::from_str(&json?)?)).collect()
}

fn overlapping(conn: &Connection, bucket: &str, time: &Range<i64>) -> Outcome<Vec<Event>> {
    if time.is_empty() {
        return Err("a range must end after it starts".into());
    }
    let clauses = "WHERE bucket = ? AND starts < ? AND ends > ? ORDER BY starts, id";
    fetch(conn, clauses, params![bucket, time.end, time.start])
}

fn to_json(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Real(real) => real.into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into(),
        ValueRef::Blob(bytes) => bytes.into(),
    }
}
