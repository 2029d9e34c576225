//! Appends an event for each row that a tracked table has already.
//!
//! A part holds the journal's lock, and no lock on a row. The changes that its statement has seen
//! are numbered before its rows, and all others after them.

use postgres::GenericClient;
use postgres::types::Type;
use postgres_protocol::escape::escape_identifier;
use rusqlite::types::Value;

use super::catalog::Table;
use super::records::Record;
use super::triggers;
use crate::error::{Error, Result};
use crate::store::tracker::Bookmark;

const ROWS_AT_ONCE: &str = "2000";

/// A bookmark is printed and parsed again, and under other settings it can come back as another value.
const EXACT_TEXT: &str = "SET LOCAL datestyle = 'ISO, MDY'; SET LOCAL timezone = 'UTC'; \
    SET LOCAL intervalstyle = 'postgres'; SET LOCAL extra_float_digits = 3; SET LOCAL lc_monetary = 'C'; \
    SET LOCAL array_nulls = on";

/// `>` must be the operator by which the key is sorted, even if its extension is off the search path.
const FIND_OPERATORS: &str = "SELECT set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''), \
    string_agg(opcnamespace::regnamespace::text, ', ')), true) \
    FROM pg_index JOIN pg_opclass ON pg_opclass.oid = ANY (indclass) \
    WHERE indrelid = $1::regclass AND indisprimary AND opcnamespace != 'pg_catalog'::regnamespace";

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
    let key = Vec::from_iter(
        table
            .shape
            .key
            .iter()
            .map(|it| format!("t.{}", escape_identifier(it))),
    );
    let columns = key.join(", ");
    let after = match &bookmark.0[..] {
        [] => String::new(),
        [Value::Text(last)] if !key.is_empty() => format!("WHERE ({columns}) > ({last})"),
        _ => return Ok(0),
    };
    let (mark, order) = match key.is_empty() {
        true => ("''".to_owned(), String::new()),
        false => (
            Vec::from_iter(key.iter().map(|it| as_literal(it))).join(" || ', ' || "),
            format!("ORDER BY {columns} LIMIT {ROWS_AT_ONCE}"),
        ),
    };
    let rows = rows(table);
    client.batch_execute(&format!(
        "SET LOCAL row_security = off; {EXACT_TEXT}; SELECT FROM {rows} LIMIT 0; SELECT rowwatch_settle()"
    ))?;
    client.execute_typed(FIND_OPERATORS, &[(&table.place, Type::TEXT)])?;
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

/// SQL that gives a column's value as a literal. Each byte is escaped, since it may not be UTF-8.
fn as_literal(column: &str) -> String {
    let hex = format!("encode(convert_to(format('%s', {column}), getdatabaseencoding()), 'hex')");
    format!(r"$$E'$$ || regexp_replace({hex}, '..', $$\\x\&$$, 'g') || $$'$$")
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
