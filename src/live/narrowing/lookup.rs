//! Finds the rows that changed rows are joined to.

use rusqlite::{Connection, params_from_iter};

use super::class::plain_text;
use super::shape::Hop;
use crate::change::{Name, Value};
use crate::sqlite::quote;

/// The most values in one lookup's statement.
const MAX_VALUES: usize = 999;

/// Each of `links` is a row of one value. It gives `None` rather than read more than `most` rows.
pub(super) fn follow(
    hop: &Hop,
    links: Vec<Vec<Value>>,
    most: usize,
    conn: Option<&Connection>,
) -> Option<Vec<Vec<Value>>> {
    let mut values: Vec<Value> = Vec::new();
    for value in links.into_iter().flatten().filter(|it| *it != Value::Null) {
        if let Value::Text(text) = &value {
            plain_text(text)?;
        }
        if !values.contains(&value) {
            values.push(value);
        }
        if values.len() > MAX_VALUES {
            return None;
        }
    }
    if values.is_empty() {
        return Some(Vec::new());
    }
    let conn = conn?;
    let table = format!(
        "{}.{}",
        quote(hop.table.database()),
        quote(hop.table.table())
    );
    let is_too_long = || {
        let beyond = format!("SELECT 1 FROM {table} LIMIT 1 OFFSET {most}");
        conn.prepare(&beyond)
            .and_then(|mut it| it.exists([]))
            .unwrap_or(true)
    };
    if !hop.is_indexed && is_too_long() {
        return None;
    }

    // Qualified, since SQLite takes an unknown name in double quotes for a text.
    let qualified = |column: &Name| format!("t.{}", quote(column));
    let column = qualified(&hop.column);
    let collated = hop
        .collation
        .iter()
        .map(|it| format!("{column} COLLATE {}", quote(it)));
    let number = hop
        .reads_as_number
        .then(|| format!("CAST({column} AS NUMERIC)"));
    let list = Vec::from_iter((1..=values.len()).map(|it| format!("?{it}"))).join(", ");
    let tests = collated
        .chain(number)
        .chain([column.clone()])
        .map(|it| format!("{it} IN ({list})"));
    // Invalid UTF-16 can be read as a valid text that it does not equal. A NUL stands for it.
    let given = hop.gives.iter().map(qualified).map(|it| {
        let is_changed = format!("{it} <> printf('%s', {it}) COLLATE BINARY");
        format!("iif(typeof({it}) = 'text' AND {is_changed}, char(0), {it})")
    });
    let sql = format!(
        "SELECT {} FROM {table} AS t WHERE {} LIMIT {most}",
        Vec::from_iter(given).join(", "),
        Vec::from_iter(tests).join(" OR "),
    );
    let mut statement = conn.prepare(&sql).ok()?;
    let bound = params_from_iter(
        values
            .iter()
            .map(Value::to_bindable)
            .collect::<Option<Vec<_>>>()?,
    );
    let rows = statement.query_map(bound, |row| {
        (0..hop.gives.len())
            .map(|it| row.get_ref(it).map(Value::from))
            .collect()
    });
    let rows: Vec<_> = rows.ok()?.collect::<Result<_, _>>().ok()?;
    (rows.len() < most).then_some(rows)
}
