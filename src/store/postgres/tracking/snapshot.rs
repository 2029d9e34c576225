//! Appends an event for each row that a tracked table has already.
//!
//! A part holds the journal's lock, and no lock on a row. The changes that its statement has seen
//! are numbered before its rows, and all others after them.

use postgres::GenericClient;
use postgres::types::Type;
use rusqlite::types::Value;

use super::catalog::Table;
use super::records::Record;
use super::triggers;
use crate::error::{Error, Result};
use crate::sqlite::quote;
use crate::store::tracker::Bookmark;

const ROWS_AT_ONCE: &str = "2000";

pub(super) fn count_rows(client: &mut impl GenericClient, table: &Table) -> Result<u64> {
    // A policy would hide rows in silence, and is its owner's code. This makes it an error.
    client.batch_execute("SET LOCAL row_security = off")?;
    let count: i64 = client
        .query_typed_one(&format!("SELECT count(*) FROM {}", rows(table)), &[])?
        .try_get(0)?;
    Ok(count as u64)
}

/// A table without a primary key has no order to go on in, and is done in one part.
pub(super) fn append_part(
    client: &mut impl GenericClient,
    table: &Table,
    record: &Record,
    bookmark: &mut Bookmark,
) -> Result<u64> {
    let key = Vec::from_iter(table.shape.key.iter().map(|it| format!("t.{}", quote(it))));
    let (columns, places) = (key.join(", "), vec!["%L"; key.len()].join(", "));
    let after = match &bookmark.0[..] {
        [] => String::new(),
        [Value::Text(last)] if !key.is_empty() => format!("WHERE ({columns}) > ({last})"),
        _ => return Ok(0),
    };
    let (mark, order) = match key.is_empty() {
        true => ("''".to_owned(), String::new()),
        false => (
            format!("format('{places}', {columns})"),
            format!("ORDER BY {columns} LIMIT {ROWS_AT_ONCE}"),
        ),
    };
    let rows = rows(table);
    client.batch_execute(&format!(
        "SET LOCAL row_security = off; SELECT FROM {rows} LIMIT 0; SELECT rowwatch_settle()"
    ))?;
    refuse_foreign_casts(client)?;
    let sql = format!(
        "WITH part AS MATERIALIZED (SELECT *, row_number() OVER () AS n FROM ( \
            SELECT t.tableoid, rowwatch_json(t.*) AS image, {mark} AS mark FROM {rows} t {after} {order}) it), \
         added AS (INSERT INTO rowwatch_staged (type, key, payload) SELECT $1[1] || '.snapshot', key, payload \
            FROM part, rowwatch_describe(tableoid, NULL, image, (format('[0:%s]=%s', cardinality($1) - 1, $1))::text[]) ORDER BY n) \
         SELECT count(*), (SELECT mark FROM part ORDER BY n DESC LIMIT 1), pg_current_snapshot()::text FROM part"
    );
    let row = client.query_typed_one(&sql, &[(&triggers::arguments(record), Type::TEXT_ARRAY)])?;
    let (count, last, seen): (i64, Option<String>, String) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    client.execute_typed(
        "SELECT rowwatch_settle($1::pg_snapshot)",
        &[(&seen, Type::TEXT)],
    )?;
    bookmark.0 = vec![last.into()];
    Ok(count as u64)
}

/// The rows of an heir have events of their own.
fn rows(table: &Table) -> String {
    format!(
        "{}{}",
        if table.is_partitioned { "" } else { "ONLY " },
        table.place
    )
}

/// `to_json` would run them with the rights of whoever takes the snapshot.
fn refuse_foreign_casts(client: &mut impl GenericClient) -> Result<()> {
    let sql = "SELECT castsource::regtype::text FROM pg_cast JOIN pg_proc p ON p.oid = castfunc JOIN pg_roles r ON r.oid = proowner \
               WHERE casttarget = 'json'::regtype AND NOT rolsuper AND rolname != current_user LIMIT 1";
    let Some(row) = client.query_typed_opt(sql, &[])? else {
        return Ok(());
    };
    let name: &str = row.try_get(0)?;
    let problem =
        format!("the cast from {name} to json is another role's code, so that role must take it");
    Err(Error::invalid("snapshot", problem))
}
