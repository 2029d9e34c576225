//! Appends an event for each row that a tracked table has already.

use rusqlite::{Connection, params_from_iter};

use super::catalog::Catalog;
use super::image::Imager;
use super::shape::TrackedShape;
use super::{tracking, triggers};
use crate::error::{Error, Result};
use crate::sqlite::quote;
use crate::store::tracker::Bookmark;

/// Other writers get their turn after this many rows or bytes.
const ROWS_AT_ONCE: u64 = 2000;
const BYTES_AT_ONCE: usize = 8 << 20;

pub(super) fn count_rows(conn: &Connection, table: &str) -> Result<u64> {
    // An index may have a collation that only the program has.
    let sql = format!("SELECT count(*) FROM main.{} NOT INDEXED", quote(table));
    let mut select = conn.prepare(&sql).map_err(|error| explain(table, error))?;
    Ok(select.query_row([], |row| row.get::<_, i64>(0))? as u64)
}

/// Does the rows that follow the bookmark, and moves it on. It gives how many, and 0 at the end.
pub(super) fn append_part(conn: &Connection, table: &str, bookmark: &mut Bookmark) -> Result<u64> {
    let catalog = Catalog::read_around(conn, table)?;
    let shape = TrackedShape::read(conn, &catalog, table)?
        .ok_or_else(|| Error::not_found("table", table))?;
    let recording = tracking::recording_if_sound(conn, &catalog, &shape.name)?;
    let mut select = conn
        .prepare(&select_rows(
            Imager {
                shape: &shape,
                recording: &recording,
            },
            !bookmark.0.is_empty(),
        ))
        .map_err(|error| explain(table, error))?;
    let mut insert = conn.prepare(&triggers::append("?1", "?2", "?3", "NULL"))?;
    let event_type = format!("{}.snapshot", shape.name);
    let (mut rows, mut count, mut bytes) = (select.query(params_from_iter(&bookmark.0))?, 0, 0);
    while count < ROWS_AT_ONCE
        && bytes < BYTES_AT_ONCE
        && let Some(row) = rows.next()?
    {
        let text = |column| {
            row.get_ref(column)
                .map(|it| it.as_bytes().ok().map(String::from_utf8_lossy))
        };
        let payload = format!(r#"{{"old":null,"new":{}}}"#, text(1)?.unwrap_or_default());
        insert.execute((&event_type, text(0)?.as_deref(), &payload))?;
        bookmark.0 = (0..shape.identity.len())
            .map(|it| row.get(2 + it))
            .collect::<Result<_, _>>()?;
        (count, bytes) = (count + 1, bytes + payload.len());
    }
    Ok(count)
}

/// Says what to do if the rows cannot be read without code that only the program has.
fn explain(table: &str, error: rusqlite::Error) -> Error {
    let text = match &error {
        rusqlite::Error::SqlInputError { msg, .. } => msg.clone(),
        other => other.to_string(),
    };
    let lacks = [
        "no such function",
        "unknown function",
        "no such collation",
        "no query solution",
    ];
    if !lacks.iter().any(|it| text.contains(it)) {
        return error.into();
    }
    let problem = format!(
        "reading {table:?} needs a function or a collation that only the application has ({text}): \
         leave the virtual column that uses it out with --exclude, or call Journal::snapshot in the application"
    );
    Error::invalid("table", problem)
}

/// Selects the key, the image and the identity of each row, in the order of the identity. With
/// `has_start`, it begins after the identity that is bound.
fn select_rows(rows: Imager<'_>, has_start: bool) -> String {
    let identity = rows.identity("t");
    let collate = |values: Vec<String>| {
        let pairs = values.iter().zip(&rows.shape.identity);
        Vec::from_iter(pairs.map(|(value, it)| format!("{value} COLLATE {}", it.collation)))
            .join(", ")
    };
    let start = collate(vec!["?".to_owned(); identity.len()]);
    let columns = identity.join(", ");
    // The images compare numbers, for which SQLite would ask for each column's own collation.
    let plain = rows
        .columns()
        .map(quote)
        .map(|it| format!("t.{it} COLLATE BINARY AS {it}"));
    let plain = Vec::from_iter(plain).join(", ");
    let of_plain = |value: String| match plain.is_empty() {
        true => value,
        false => format!("(SELECT {value} FROM (SELECT {plain}) AS plain)"),
    };
    let key = match rows.shape.primary_key.is_empty() || rows.shape.has_rowid_alias {
        true => rows.key("t"),
        false => of_plain(rows.key("plain")),
    };
    format!(
        "SELECT {key}, {}, {columns} FROM {} AS t WHERE {} ORDER BY {}",
        of_plain(rows.image("plain")),
        quote(&rows.shape.name),
        if has_start {
            format!("({columns}) > ({start})")
        } else {
            "1".to_owned()
        },
        collate(identity),
    )
}
