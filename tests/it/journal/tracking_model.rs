//! Replaying the events of tracked tables rebuilds the tables, under random SQL.

use std::collections::BTreeMap;

use fastrand::Rng;
use rowwatch::journal::Start;
use rowwatch::rusqlite::Connection;
use rowwatch::rusqlite::types::ValueRef;
use serde_json::{Value, json};

use crate::support::site::Site;

const TABLES: [&str; 6] = ["plain", "keyed", "pair", "odd", "child", "log"];
const SCHEMA: &str = "
    CREATE TABLE plain (a, b, c);
    CREATE TABLE keyed (a INTEGER PRIMARY KEY, b UNIQUE, c);
    CREATE TABLE pair (a, b COLLATE NOCASE, c UNIQUE ON CONFLICT REPLACE, PRIMARY KEY (a, b)) WITHOUT ROWID;
    CREATE TABLE odd (a TEXT PRIMARY KEY, b NOT NULL ON CONFLICT REPLACE DEFAULT 1 UNIQUE, c, d AS (length(c) % 7));
    CREATE UNIQUE INDEX odd_d ON odd (d) WHERE a > '2';
    CREATE UNIQUE INDEX odd_sum ON odd (length(a) + /* , */ b DESC, typeof(c) COLLATE NOCASE);
    CREATE TABLE child (a INTEGER PRIMARY KEY, b REFERENCES keyed ON DELETE CASCADE ON UPDATE CASCADE, c);
    CREATE TABLE log (a PRIMARY KEY, b, c);
    CREATE TRIGGER note AFTER UPDATE ON plain BEGIN REPLACE INTO log VALUES (ifnull(new.a, 0), old.b, new.c); END;";

#[test]
fn replaying_the_events_rebuilds_the_tables() {
    let seeds = crate::support::seeds(2, 6);
    let mut events = 0;
    for seed in 0..seeds {
        let (site, mut rng) = (Site::sqlite(), Rng::with_seed(seed));
        site.sql(SCHEMA);
        let (journal, conn) = (site.journal(), site.connection());
        TABLES.iter().for_each(|it| journal.track(it).unwrap());
        conn.pragma_update(None, "recursive_triggers", seed % 2 == 1)
            .unwrap();
        conn.pragma_update(None, "trusted_schema", false).unwrap();
        let mut poller = journal.poller(Start::Beginning).unwrap();
        let mut replica = BTreeMap::<&str, Vec<Value>>::from(TABLES.map(|it| (it, Vec::new())));
        for _ in 0..250 {
            let sql = statement(&mut rng);
            let _may_fail = conn.execute_batch(&sql);
            for event in poller.poll().unwrap() {
                let (payload, table) = (
                    event.payload::<Value>().unwrap(),
                    event.event_type().split('.').next(),
                );
                let rows = replica.get_mut(table.unwrap()).unwrap();
                if !payload["old"].is_null() {
                    let known = rows.iter().position(|it| *it == payload["old"]);
                    rows.remove(
                        known.unwrap_or_else(|| {
                            panic!("seed {seed}, {sql}: no such row: {payload}")
                        }),
                    );
                }
                rows.extend(Some(payload["new"].clone()).filter(|it| !it.is_null()));
                events += 1;
            }
            for (table, rows) in replica.iter().filter(|_| conn.is_autocommit()) {
                assert_eq!(
                    sorted(rows),
                    sorted(&read(&conn, table)),
                    "seed {seed}, {table}: {sql}"
                );
            }
        }
    }
    assert!(events > 100 * seeds);
}

fn statement(rng: &mut Rng) -> String {
    let table = rng.choice(TABLES).unwrap();
    let or = rng
        .choice(["", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL"])
        .unwrap();
    let column = rng.choice(["a", "b", "c"]).unwrap();
    let [a, b, c, d] = [(); 4].map(|()| value(rng));
    match rng.u8(..20) {
        0..8 => format!("INSERT {or} INTO {table} (a, b, c) VALUES ({a}, {b}, {c})"),
        8 | 9 => format!(
            "INSERT {or} INTO {table} (a, b, c) VALUES ({a}, {b}, {c}), ({d}, {a}, {b}), ({b}, {b}, {d})"
        ),
        10 => format!(
            "INSERT INTO {table} (a, b, c) VALUES ({a}, {b}, {c}) ON CONFLICT DO UPDATE SET {column} = {d}"
        ),
        11..14 => format!("UPDATE {or} {table} SET {column} = {a} WHERE a >= {b}"),
        14 | 15 => format!("UPDATE {or} {table} SET a = a + 1, b = {a} WHERE b != {b}"),
        16 => format!("DELETE FROM {table} WHERE {column} = {a}"),
        17 if rng.u8(..4) == 0 => format!("DELETE FROM {table}"),
        17 => "SAVEPOINT s".into(),
        18 => "ROLLBACK TO s; COMMIT".into(),
        _ => "COMMIT".into(),
    }
}

fn value(rng: &mut Rng) -> String {
    match rng.u8(..12) {
        0 => "NULL".into(),
        1 => format!("x'{:02x}'", rng.u8(..3)),
        2 => rng
            .choice([
                "'x'",
                "'X'",
                "'é\"\\'",
                "char(10, 0, 1)",
                "json('[1]')",
                "''",
            ])
            .unwrap()
            .into(),
        3 => format!(
            "{:e}",
            Some(f64::from_bits(rng.u64(..)))
                .filter(|it| it.is_finite())
                .unwrap_or(0.5)
        ),
        4 => format!("{:?}", rng.f64().powi(rng.i32(-3..3))),
        5 => format!("{}.{}", rng.u8(..4), rng.u8(..3) * 25),
        _ => rng.u8(..6).to_string(),
    }
}

fn read(conn: &Connection, table: &str) -> Vec<Value> {
    let mut statement = conn
        .prepare_cached(&format!("SELECT * FROM {table}"))
        .unwrap();
    let rows = statement.query_map([], |row| {
        let cell = |(index, name): (usize, &str)| {
            let value = match row.get_ref_unwrap(index) {
                ValueRef::Null => Value::Null,
                ValueRef::Integer(it) => it.into(),
                ValueRef::Real(it) => it.into(),
                ValueRef::Text(it) => str::from_utf8(it).unwrap().into(),
                ValueRef::Blob(it) => {
                    json!({"$blob": String::from_iter(it.iter().map(|it| format!("{it:02x}")))})
                }
            };
            (name.to_owned(), value)
        };
        Ok(row.as_ref().column_names().enumerate().map(cell).collect())
    });
    rows.unwrap().map(Result::unwrap).collect()
}

fn sorted(rows: &[Value]) -> Vec<String> {
    let mut rows = Vec::from_iter(rows.iter().map(Value::to_string));
    rows.sort();
    rows
}
