//! A schema with one of everything, and random statements for it.

use fastrand::Rng;
use rowwatch::rusqlite::{Connection, Result};

pub const SCHEMA: &str = "
    CREATE TABLE plain(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE uniq(id INTEGER PRIMARY KEY, k UNIQUE, v CHECK (v <> 13));
    CREATE TABLE evict(id INTEGER PRIMARY KEY, k UNIQUE ON CONFLICT REPLACE, v);
    CREATE TABLE heap(id, k, v);
    CREATE TABLE child(id INTEGER PRIMARY KEY,
        k REFERENCES uniq ON DELETE CASCADE ON UPDATE CASCADE, v);
    CREATE TABLE late(id INTEGER PRIMARY KEY,
        k REFERENCES plain DEFERRABLE INITIALLY DEFERRED, v);
    CREATE TABLE keyed(id PRIMARY KEY, k REFERENCES uniq ON DELETE SET NULL, v) WITHOUT ROWID;
    CREATE TABLE typed(id INTEGER PRIMARY KEY, k INT, v INT) STRICT;
    CREATE TABLE fired(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE kv(k PRIMARY KEY, v) WITHOUT ROWID;
    CREATE TABLE log(id INTEGER PRIMARY KEY, v);
    CREATE VIRTUAL TABLE words USING fts5(v);
    CREATE VIEW front AS SELECT * FROM uniq;
    CREATE TRIGGER front_in INSTEAD OF INSERT ON front BEGIN
        INSERT INTO uniq VALUES (new.id, new.k, new.v); END;
    CREATE TRIGGER fired_before BEFORE INSERT ON fired BEGIN
        INSERT INTO log(v) VALUES (new.v);
        SELECT RAISE(IGNORE) WHERE new.k = 1;
        SELECT RAISE(FAIL, 'fail') WHERE new.k = 2; END;
    CREATE TRIGGER fired_after AFTER INSERT ON fired BEGIN
        INSERT INTO kv VALUES (new.k, new.v) ON CONFLICT DO UPDATE SET v = excluded.v;
        SELECT RAISE(ABORT, 'abort') WHERE new.k = 3; END;
    CREATE TRIGGER fired_update AFTER UPDATE OF v ON fired BEGIN
        REPLACE INTO uniq(k, v) VALUES (new.k, new.v);
        INSERT INTO words VALUES (new.v); END;
    CREATE TRIGGER fired_delete AFTER DELETE ON fired BEGIN DELETE FROM log; END;
";

pub const TABLES: [&str; 14] = [
    "plain", "uniq", "evict", "heap", "child", "late", "keyed", "typed", "fired", "kv", "log",
    "words", "extra", "other",
];

pub const WITHOUT_ROWIDS: [&str; 5] = ["keyed", "kv", "words", "extra", "other"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Fresh,
    Cached,
    /// Compiled between statements that never run.
    AmongOthers,
    /// On an unwatched connection, if possible. Changes the schema and no rows.
    Elsewhere,
}

#[derive(Clone)]
pub struct Step {
    pub sql: String,
    pub way: Way,
    pub stops_at_first_row: bool,
    /// Must name its rows in every table that has rowids.
    pub is_ordinary: bool,
    pub may_fail_and_keep_rows: bool,
}

pub fn step(rng: &mut Rng, is_autocommit: bool) -> Step {
    let way = *rng
        .choice(&[Way::Fresh, Way::Cached, Way::Cached, Way::AmongOthers])
        .unwrap();
    let mut step = Step {
        sql: String::new(),
        way,
        stops_at_first_row: rng.bool(),
        is_ordinary: true,
        may_fail_and_keep_rows: false,
    };
    let savepoint = pick(rng, &["a", "b"]);
    step.sql = match rng.u8(..100) {
        ..12 if is_autocommit => pick(rng, &["BEGIN", "BEGIN IMMEDIATE"]).into(),
        ..12 => pick(rng, &["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]).into(),
        12..16 => format!("SAVEPOINT {savepoint}"),
        16..20 => format!("RELEASE {savepoint}"),
        20..24 => format!("ROLLBACK TO {savepoint}"),
        24..30 => {
            step.way = if rng.bool() { Way::Elsewhere } else { way };
            pick(rng, ROWLESS_DEFINITIONS).into()
        }
        30..38 => {
            step.is_ordinary = false;
            pick(rng, OTHER_STATEMENTS).into()
        }
        _ => {
            let table = match rng.u8(..20) {
                0 => "front",
                1 | 2 => "extra",
                _ => pick(rng, &TABLES[..9]),
            };
            write(rng, &mut step, table)
        }
    };
    step
}

const ROWLESS_DEFINITIONS: &[&str] = &[
    "CREATE UNIQUE INDEX IF NOT EXISTS heap_k ON heap(k)",
    "DROP INDEX IF EXISTS heap_k",
    "CREATE TRIGGER IF NOT EXISTS heap_in AFTER INSERT ON heap BEGIN REPLACE INTO kv VALUES (9, new.v); END",
    "DROP TRIGGER IF EXISTS heap_in",
    "CREATE INDEX IF NOT EXISTS plain_v ON plain(v)",
    "DROP INDEX IF EXISTS plain_v",
];

const OTHER_STATEMENTS: &[&str] = &[
    "CREATE TABLE IF NOT EXISTS extra(id INTEGER PRIMARY KEY, k UNIQUE, v)",
    "CREATE TABLE IF NOT EXISTS extra(id PRIMARY KEY, k, v) WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS extra AS SELECT * FROM plain",
    "DROP TABLE IF EXISTS extra",
    "DROP TABLE IF EXISTS other",
    "ALTER TABLE extra RENAME TO other",
    "ALTER TABLE other RENAME TO extra",
    "ALTER TABLE extra ADD COLUMN w DEFAULT 1",
    "ALTER TABLE extra DROP COLUMN w",
    "VACUUM",
    "VACUUM main",
    "INSERT INTO words VALUES ('some words')",
    "DELETE FROM words WHERE rowid % 2",
    "PRAGMA recursive_triggers=ON",
    "PRAGMA recursive_triggers=OFF",
    "INSERT INTO uniq(k, v) VALUES (exec('INSERT INTO log(v) VALUES (1)'), 1)",
    "UPDATE plain SET v = v + try_exec('INSERT INTO uniq(k, v) VALUES (7, 1), (2, 1)')",
];

/// The table has the columns `id`, `k` and `v`.
pub fn write(rng: &mut Rng, step: &mut Step, table: &str) -> String {
    let conflict = match rng.u8(..5) {
        ..2 => pick(
            rng,
            &[
                "OR REPLACE",
                "OR IGNORE",
                "OR FAIL",
                "OR ABORT",
                "OR ROLLBACK",
            ],
        ),
        _ => "",
    };
    // Few values, so that rows clash and cached statements come round again.
    let value = |rng: &mut Rng| pick(rng, &["1", "2", "3", "4", "13", "NULL", "'x'"]);
    let filter = pick(rng, &["id = 1", "id = 3", "id > 2", "k < 3", "1"]);
    step.is_ordinary = conflict != "OR REPLACE" && !matches!(table, "evict" | "fired" | "front");
    step.may_fail_and_keep_rows = conflict == "OR FAIL" || table == "fired";
    let sql = match rng.u8(..20) {
        ..9 => {
            let row =
                |rng: &mut Rng| format!("({}, {}, {})", rng.u8(1..7), rng.u8(1..6), value(rng));
            let rows: Vec<String> = (0..rng.u8(1..4)).map(|_| row(rng)).collect();
            let upsert = pick(rng, &["", "", "", "ON CONFLICT DO UPDATE SET v = v + 1"]);
            format!(
                "INSERT {conflict} INTO {table}(id, k, v) VALUES {} {upsert}",
                rows.join(", ")
            )
        }
        9..13 => format!("UPDATE {conflict} {table} SET v = v + 9 WHERE {filter}"),
        13..15 => format!(
            "UPDATE {conflict} {table} SET k = {} WHERE {filter}",
            value(rng)
        ),
        15..19 => format!("DELETE FROM {table} WHERE {filter}"),
        _ => {
            step.is_ordinary = false;
            match rng.u8(..3) {
                0 => format!("DELETE FROM {table}"),
                1 => format!("UPDATE {conflict} {table} SET id = id + 1 WHERE {filter}"),
                _ => format!("UPDATE {conflict} {table} SET rowid = 7 - rowid WHERE {filter}"),
            }
        }
    };
    sql + pick(rng, &["", "", "", " RETURNING id"])
}

pub fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}

pub fn execute(conn: &Connection, step: &Step) -> Result<usize> {
    let count_rows = |statement: &mut rowwatch::rusqlite::Statement<'_>| {
        let (mut rows, mut count) = (statement.raw_query(), 0);
        while (count == 0 || !step.stops_at_first_row) && rows.next()?.is_some() {
            count += 1;
        }
        Ok(count)
    };
    match step.way {
        Way::Cached => count_rows(&mut *conn.prepare_cached(&step.sql)?),
        Way::Fresh | Way::Elsewhere => count_rows(&mut conn.prepare(&step.sql)?),
        Way::AmongOthers => {
            let _before = conn.prepare("INSERT INTO kv VALUES (0, 0)");
            let mut statement = conn.prepare(&step.sql)?;
            drop(conn.prepare("DELETE FROM log WHERE 0"));
            count_rows(&mut statement)
        }
    }
}
