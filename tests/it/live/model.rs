//! Random writes against random live queries, each compared with a fresh read.

use fastrand::Rng;
use rowwatch::{Database, Live};

use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE t0(id INTEGER PRIMARY KEY, a, b, c, g AS (a + b));
    CREATE TABLE t1(id INT PRIMARY KEY, a, b UNIQUE, c, g AS (c * 2) STORED) WITHOUT ROWID;
    CREATE TABLE t2(g AS (b - c), id UNIQUE, a, b, c);
    CREATE TABLE t3(id INTEGER PRIMARY KEY, a REFERENCES t0 ON UPDATE CASCADE ON DELETE SET NULL, b, c, g AS (1));
    CREATE TRIGGER copy AFTER UPDATE OF c ON t2 BEGIN UPDATE t0 SET b = new.c WHERE id = new.id; END;
    CREATE VIEW t4 AS SELECT t0.id, t0.a, t2.b, t2.c, t0.g FROM t0 JOIN t2 USING (id);";

fn column(rng: &mut Rng) -> &'static str {
    ["id", "a", "b", "c", "g"][rng.usize(..5)]
}

fn random_query(rng: &mut Rng) -> String {
    let [x, y, z] = [(); 3].map(|()| column(rng));
    let (t, u, n) = (rng.u8(..5), rng.u8(..5), rng.u8(..6));
    match rng.u8(..7) {
        0 => format!("SELECT {x} FROM t{t} ORDER BY 1"),
        1 => format!("SELECT {x} FROM t{t} WHERE {y} = {n} ORDER BY 1"),
        2 => format!("SELECT count(*) FROM t{t} WHERE {x} > {n} OR {y} = {n}"),
        3 => format!("SELECT l.{x} FROM t{t} l JOIN t{u} r USING ({y}) ORDER BY 1"),
        4 => format!("SELECT count(*) FROM t{t} l NATURAL JOIN (SELECT {x} FROM t{u})"),
        5 => format!("SELECT {x}, max({y}) FROM t{t} GROUP BY 1 ORDER BY 1"),
        _ => format!("SELECT {x} FROM t{t} WHERE {y} IN (SELECT {z} FROM t{u}) ORDER BY 1"),
    }
}

fn random_write(rng: &mut Rng) -> String {
    let [x, y] = [(); 2].map(|()| column(rng));
    let [i, j, k, l] = [(); 4].map(|()| rng.u8(..6));
    let t = rng.u8(..4);
    let or = ["", "OR REPLACE", "OR IGNORE"][rng.usize(..3)];
    match rng.u8(..40) {
        0 => format!("CREATE INDEX i{i} ON t{t}({x}, {y})"),
        1 => format!("CREATE INDEX i{i} ON t{t}({x}) WHERE {y} = {j}"),
        2 => format!("DROP INDEX i{i}"),
        3..6 => format!("DELETE FROM t{t} WHERE {x} = {i}"),
        6..18 => format!("INSERT {or} INTO t{t}(id, a, b, c) VALUES ({i}, {j}, {k}, {l})"),
        _ => format!("UPDATE {or} t{t} SET {x} = {i} WHERE id % 2 = {}", j % 2),
    }
}

#[test]
fn the_last_value_always_equals_a_fresh_read() {
    let seeds = std::env::var("ROWWATCH_SEEDS").map_or(8, |it| it.parse().unwrap());
    let mut changes = 0;
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let mode = [Mode::Wal, Mode::Memory][seed as usize % 2];
        let home = Home::new(mode);
        let builder =
            Database::builder().on_connect(|it| it.pragma_update(None, "foreign_keys", true));
        let db = open(&home, builder, SCHEMA);
        let outsider = home.connect();
        let start = |_| {
            let sql = random_query(rng);
            let theirs = sql.clone();
            (sql, db.live(move |tx| select(tx, &theirs)).unwrap(), None)
        };
        let mut queries: Vec<(String, Live<String>, Option<String>)> = (0..40).map(start).collect();
        for _ in 0..100 {
            let writes: Vec<_> = (0..rng.u8(1..4)).map(|_| random_write(rng)).collect();
            for sql in &writes {
                // Many break a constraint, or set a generated column.
                let _ = match mode == Mode::Wal && rng.u8(..15) == 0 {
                    true => outsider.execute_batch(sql),
                    false => db.write(|tx| tx.execute_batch(sql)),
                };
            }
            db.flush().unwrap();
            for (sql, live, last) in &mut queries {
                let latest = live.try_recv().unwrap().or(last.clone());
                changes += usize::from(latest != *last);
                *last = latest;
                assert_eq!(
                    *last,
                    Some(read(&db, sql)),
                    "seed {seed}: {sql} after {writes:?}"
                );
            }
        }
    }
    assert!(
        changes > 100 * seeds as usize,
        "only {changes} values changed"
    );
}
