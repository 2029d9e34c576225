//! The SQL that diesel, Django and SQLAlchemy write, as live queries beside random writes.
//!
//! `tests/fixtures/orms/README.md` tells how it was recorded.

use fastrand::Rng;
use rowwatch::Database;
use rowwatch::rusqlite::types::Value;
use serde_json::Value as Json;

use super::trial::{Query, Trial};
use crate::support::*;

/// A table's name, and for each column its name and whether it holds text.
type Shape = (String, Vec<(String, bool)>);

fn value(json: &Json) -> Value {
    match json {
        Json::Bool(truth) => (*truth).into(),
        Json::String(text) => text.clone().into(),
        number => number.as_i64().expect("an integer").into(),
    }
}

fn shapes(db: &Database) -> Vec<Shape> {
    let tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY 1";
    let shape = |table: &str| {
        let sql = format!(
            "SELECT name, type LIKE '%char%' OR type LIKE 'text' FROM pragma_table_info('{table}')"
        );
        let column = |it: &str| it.split_once(',').map(|it| (it.0.into(), it.1 == "1"));
        (
            table.into(),
            read(db, &sql).split(' ').flat_map(column).collect(),
        )
    };
    read(db, tables).split(' ').map(shape).collect()
}

/// Its values are those that the queries ask for.
fn random_write(rng: &mut Rng, shapes: &[Shape]) -> String {
    let (table, columns) = rng.choice(shapes).unwrap();
    let values = Vec::from_iter(columns.iter().map(|(_, is_text)| match is_text {
        true => ["'a'", "'a'", "'A'", "'a '", "'b'"][rng.usize(..5)],
        false => ["1", "1", "2", "2", "3", "4", "0", "NULL"][rng.usize(..8)],
    }));
    let (column, row) = (rng.usize(..columns.len()), rng.u8(..5));
    let (name, first) = (&columns[column].0, &columns[0].0);
    match rng.u8(..8) {
        0 => format!("DELETE FROM {table} WHERE {first} = {row}"),
        1..5 => format!("REPLACE INTO {table} VALUES ({})", values.join(", ")),
        _ => format!(
            "UPDATE {table} SET {name} = {} WHERE {first} = {row}",
            values[column]
        ),
    }
}

/// Each line has a statement's `sql` and `values`, and whether its tables must be followed `by_key`.
pub fn check_recording(recording: &str) {
    let lines = recording
        .lines()
        .map(|it| serde_json::from_str::<Json>(it).unwrap());
    let sql = |line: &Json| line["sql"].as_str().unwrap().to_owned();
    let (schema, queries): (Vec<_>, Vec<_>) = lines.partition(|it| sql(it).starts_with("CREATE"));
    let schema = Vec::from_iter(schema.iter().map(sql)).join(";");
    assert!(queries.len() >= 30, "only {} queries", queries.len());

    for seed in 0..seeds(1, 2) {
        let (rng, home) = (&mut Rng::with_seed(seed), Home::new(Mode::Wal));
        // Rows without a parent are what tells the kinds of join apart.
        let builder = Database::builder().on_connect(|conn| {
            conn.set_prepared_statement_cache_capacity(100);
            conn.pragma_update(None, "foreign_keys", false)
        });
        let db = open(&home, builder, &schema);
        let shapes = shapes(&db);
        let mut trial = Trial::new(db, Some(home.connect()));
        for line in &queries {
            let values = line["values"]
                .as_array()
                .unwrap()
                .iter()
                .map(value)
                .collect();
            let dependencies = trial.start(Query {
                sql: sql(line),
                values,
            });
            if cfg!(feature = "narrowing") && line["by_key"] == true {
                let is_keyed = dependencies.iter().all(|it| it.why_whole().is_none());
                assert!(is_keyed, "{line}: {dependencies:?}");
            }
        }
        for _ in 0..100 {
            trial.round(
                rng,
                |rng| random_write(rng, &shapes),
                &format!("seed {seed}"),
            );
        }
        assert!(
            trial.changes > 5 * queries.len(),
            "only {} values changed",
            trial.changes
        );
    }
}

#[test]
fn the_queries_of_diesel_stay_current() {
    check_recording(include_str!("../../fixtures/orms/diesel.jsonl"));
}

#[test]
fn the_queries_of_django_stay_current() {
    check_recording(include_str!("../../fixtures/orms/django.jsonl"));
}

#[test]
fn the_queries_of_sqlalchemy_stay_current() {
    check_recording(include_str!("../../fixtures/orms/sqlalchemy.jsonl"));
}
