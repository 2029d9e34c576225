//! Finds the keys that changed rows touch, for one shape.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, params_from_iter};

use super::class::{classes, combine, plain_text};
use super::shape::{Hop, Shape};
use crate::change::{Columns, Name, RowChange, RowValues, Value};
use crate::sqlite::{ROWID_NAMES, quote};

/// A lookup may read as many rows as running its queries would at the least.
const ROWS_PER_QUERY: usize = 200;
const FEWEST_ROWS: usize = 2000;

/// The most values in one lookup's statement.
const MAX_VALUES: usize = 999;

/// Gives `None` if any key may be touched. `conn` has a snapshot that is no older than the
/// queries' own: a link that has changed since wakes its queries by itself.
pub(super) fn touched_keys(
    shape: &Shape,
    rows: &[RowChange],
    queries: usize,
    conn: Option<&Connection>,
) -> Option<Vec<u64>> {
    let (mut own, mut links) = (Vec::new(), Vec::new());
    for row in rows.iter().filter(|it| changes(it, &shape.read)) {
        for values in row.old.iter().chain(&row.new) {
            let value = |column| value_in(row, values, column);
            own.extend(keys_of(shape.columns.iter().map(value))?);
            if let Some(tie) = &shape.tie {
                links.push(vec![Value::from(value(&tie.column)?)]);
            }
        }
    }
    let most = FEWEST_ROWS + queries * ROWS_PER_QUERY;
    let mut of_root = vec![0];
    if let Some(tie) = shape.tie.as_ref().filter(|_| !links.is_empty()) {
        let roots =
            (tie.hops.iter()).try_fold(links, |links, hop| follow(hop, links, most, conn?))?;
        let keys = roots
            .iter()
            .map(|root| keys_of(root.iter().map(|it| Some(it.as_ref()))));
        of_root = keys.collect::<Option<Vec<_>>>()?.concat();
    }
    for keys in [&mut own, &mut of_root] {
        keys.sort_unstable();
        keys.dedup();
    }
    (own.len() * of_root.len() <= most).then(|| combine([own, of_root]))
}

fn keys_of<'a>(values: impl Iterator<Item = Option<ValueRef<'a>>>) -> Option<Vec<u64>> {
    Some(combine(
        values.map(|it| classes(it?)).collect::<Option<Vec<_>>>()?,
    ))
}

fn changes(row: &RowChange, read: &Columns) -> bool {
    let (Some(old), Some(new), Columns::Only(read)) = (&row.old, &row.new, read) else {
        return true;
    };
    read.iter().any(
        |column| match (value_in(row, old, column), value_in(row, new, column)) {
            (Some(ValueRef::Real(old)), Some(ValueRef::Real(new))) => {
                old.to_bits() != new.to_bits()
            }
            (old, new) => old.is_none() || old != new,
        },
    )
}

fn value_in<'a>(row: &RowChange, values: &'a RowValues, column: &Name) -> Option<ValueRef<'a>> {
    let stored = values.iter().find(|it| column.is(it.0)).map(|it| it.1);
    let rowid = row
        .rowid
        .filter(|_| ROWID_NAMES.iter().any(|it| column.is(it)));
    stored.or(rowid.map(ValueRef::Integer))
}

/// Each of `links` is a row of one value. It gives `None` rather than read more than `most` rows.
fn follow(
    hop: &Hop,
    links: Vec<Vec<Value>>,
    most: usize,
    conn: &Connection,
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
    if values.is_empty() || (!hop.is_indexed && is_too_long()) {
        return values.is_empty().then(Vec::new);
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
