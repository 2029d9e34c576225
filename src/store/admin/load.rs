//! Reads a dump into an empty store.

use std::collections::BTreeMap;
use std::io::Read;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::records::{Header, KINDS, Kind, Type};
use crate::error::{Error, Result};
use crate::store::JsonLines;
use crate::store::operations::Syntax;
use crate::store::sql::{Param, params};
use crate::store::tables::events;
use crate::store::{Store, Tx, json};

/// Far from overflow, and exact in every JSON reader.
const MAX_COUNT: u64 = 1 << 53;

/// The event of a tracked row can be as large as either database lets a value be.
const MAX_LINE_BYTES: usize = 1100 << 20;

/// What is no dump is refused before much of it is read.
const MAX_HEADER_BYTES: usize = 1 << 20;

type Members<'a> = BTreeMap<String, &'a RawValue>;

enum Value {
    Int(Option<i64>),
    Text(Option<String>),
}

impl Store {
    /// Reads a [dump](Self::dump) in one transaction, a line at a time, and gives the number of
    /// rows. Numbers, ids and times stay as they were. The input may be UTF-8 or UTF-16, with a
    /// byte-order mark, any line ends and blank lines.
    ///
    /// # Errors
    /// [`Error::BadRecord`] names the line, also where a dump is cut short.
    /// [`Error::InvalidArgument`] if the store has ever had an event or holds anything else.
    /// Nothing is loaded then.
    pub fn load(&self, input: impl Read) -> Result<u64> {
        let mut lines = JsonLines::new(input)?;
        lines.max_line_bytes = MAX_HEADER_BYTES;
        let first = lines
            .next_line()?
            .ok_or_else(|| lines.blame("the input is empty"))?;
        lines.max_line_bytes = MAX_LINE_BYTES;
        let header = read_header(&first).map_err(|error| match error {
            Error::NewerFormat { .. } => error,
            _ => lines.blame(error),
        })?;
        self.change(|tx| {
            tx.operations().take_journal(tx)?;
            require_empty(tx)?;
            let inserts: Vec<String> = KINDS.iter().map(|it| insert_sql(it, tx.syntax())).collect();
            let mut rows = 0;
            loop {
                let line = lines.next_line()?.ok_or_else(|| {
                    lines.blame("the dump is cut short: its end record is missing")
                })?;
                match load_record(tx, &line, &header, &inserts, rows) {
                    Ok(true) => rows += 1,
                    Ok(false) => break,
                    Err(error) if error.is_transient() => return Err(error),
                    Err(error) => return Err(lines.blame(error)),
                }
            }
            if lines.next_line()?.is_some() {
                return Err(lines.blame("it comes after the end record"));
            }
            let sql = "UPDATE rowwatch_meta SET pruned = ?1, issued = ?2";
            tx.execute(sql, params![header.pruned, header.head])?;
            tx.operations()
                .resume_after_load(tx, header.head, header.last_job_id)?;
            Ok(rows)
        })
    }
}

fn read_header(line: &str) -> Result<Header> {
    let mut members: Members<'_> =
        serde_json::from_str(line).map_err(|error| json::explain(line, error))?;
    if take::<String>(&mut members, "record").ok().as_deref() != Some("header") {
        return Err(Error::invalid(
            "dump",
            "it does not begin with a header record",
        ));
    }
    match take(&mut members, "format")? {
        found if found > Store::FORMAT => Err(Error::NewerFormat {
            found,
            supported: Store::FORMAT,
        }),
        _ => match json::decode::<Header>(line)? {
            it if it.pruned <= it.head && it.head.max(it.last_job_id) <= MAX_COUNT => Ok(it),
            _ => Err(Error::invalid("header", "a number is out of range")),
        },
    }
}

fn require_empty(tx: &mut Tx<'_>) -> Result<()> {
    let mut is_used = events::bounds(tx)?.head > 0;
    for kind in KINDS {
        is_used |= tx.value::<bool>(
            &format!(
                "SELECT count(*) FROM (SELECT 1 FROM {} LIMIT 1) AS it",
                kind.table()
            ),
            &[],
        )?;
    }
    if is_used {
        Err(Error::invalid("store", "it is not empty"))
    } else {
        Ok(())
    }
}

fn insert_sql(kind: &Kind, syntax: &Syntax) -> String {
    let places: Vec<String> = (1..=kind.fields().count())
        .map(|it| format!("?{it}"))
        .collect();
    format!(
        "INSERT INTO {} ({}) VALUES ({}) {}",
        kind.table(),
        kind.columns(syntax),
        places.join(", "),
        syntax.or_ignore
    )
}

/// Gives `false` for the end record.
fn load_record(
    tx: &mut Tx<'_>,
    line: &str,
    header: &Header,
    inserts: &[String],
    earlier: u64,
) -> Result<bool> {
    let mut members: Members<'_> =
        serde_json::from_str(line).map_err(|error| json::explain(line, error))?;
    let name: String = take(&mut members, "record")?;
    if name == "end" {
        return match take::<u64>(&mut members, "records").unwrap_or(earlier) {
            counted if counted == earlier => Ok(false),
            counted => Err(Error::invalid(
                "dump",
                format!("it has {earlier} records, and its end counts {counted}"),
            )),
        };
    }
    let index = KINDS
        .iter()
        .position(|it| it.name == name)
        .ok_or_else(|| Error::not_found("kind of record", &name))?;
    let mut values = Vec::new();
    for (position, (field, field_type)) in KINDS[index].fields().enumerate() {
        let given = members
            .remove(field)
            .filter(|it| field_type == Type::Json || it.get() != "null");
        if given.is_none() && position < KINDS[index].required.len() {
            return Err(Error::invalid(field, "it is missing"));
        }
        values.push(read_value(field, field_type, given.map(RawValue::get))?);
    }
    if let Some((unknown, _)) = members.pop_first() {
        return Err(Error::not_found("field", unknown));
    }
    if name == "event"
        && !matches!(values[0], Value::Int(Some(seq)) if (1..=header.head).contains(&(seq as u64)))
    {
        return Err(Error::invalid("seq", "it lies outside the header's range"));
    }
    let params = values.iter().map(|value| match value {
        Value::Int(int) => Param::Int(*int),
        Value::Text(text) => text.into(),
    });
    match tx.execute(&inserts[index], &params.collect::<Vec<_>>())? {
        0 => Err(Error::invalid(
            "record",
            "an earlier one has the same number, name or key",
        )),
        _ => Ok(true),
    }
}

fn read_value(field: &'static str, field_type: Type, json: Option<&str>) -> Result<Value> {
    let int = |read: fn(&str) -> Option<i64>, expected: &str| {
        json.map(|it| read(it).ok_or_else(|| Error::invalid(field, format!("must be {expected}"))))
            .transpose()
            .map(Value::Int)
    };
    let text = |json: &str| match (json::decode::<String>(json), field_type) {
        (Err(_), _) => Err(Error::invalid(field, "must be a string")),
        (Ok(text), Type::Name) if text.is_empty() => {
            Err(Error::invalid(field, "must not be empty"))
        }
        (Ok(text), Type::OneOf(known)) if !known.contains(&&*text) => {
            Err(Error::invalid(field, format!("must be one of {known:?}")))
        }
        (Ok(text), _) => Ok(text),
    };
    match field_type {
        Type::Int => int(
            |it| it.parse::<i32>().ok().map(Into::into),
            "an integer of 32 bits",
        ),
        Type::Count => int(
            |it| {
                it.parse()
                    .ok()
                    .filter(|it| (0..=MAX_COUNT as i64).contains(it))
            },
            "an integer from 0 to 2^53",
        ),
        Type::Time => int(
            |it| {
                Some(
                    json::decode::<String>(it)
                        .ok()?
                        .parse::<jiff::Timestamp>()
                        .ok()?
                        .as_microsecond(),
                )
            },
            "an RFC 3339 time",
        ),
        Type::Json => Ok(Value::Text(json.map(str::to_owned))),
        Type::Name | Type::Text | Type::OneOf(_) => json.map(text).transpose().map(Value::Text),
    }
}

fn take<T: DeserializeOwned>(members: &mut Members<'_>, name: &'static str) -> Result<T> {
    json::decode(
        members
            .remove(name)
            .ok_or_else(|| Error::invalid(name, "it is missing"))?
            .get(),
    )
}
