//! Random writes against random live queries, each compared with a fresh read.

use fastrand::Rng;
use rowwatch::rusqlite::Connection;
use rowwatch::{Database, ListDiff, Live};

use super::random_queries::{column, query, value};
use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE t0(id INTEGER PRIMARY KEY, a, b TEXT, c COLLATE NOCASE, g AS (a + b));
    CREATE TABLE t1(id INT PRIMARY KEY, a TEXT COLLATE NOCASE, b UNIQUE, c REAL, g AS (c * 2) STORED) WITHOUT ROWID;
    CREATE TABLE t2(g AS (b - c), id UNIQUE, a NUMERIC, b COLLATE RTRIM, c);
    CREATE TABLE t3(id INTEGER PRIMARY KEY, a REFERENCES t0 ON UPDATE CASCADE ON DELETE SET NULL, b, c TEXT, g AS (1));
    CREATE TRIGGER copy AFTER UPDATE OF c ON t2 BEGIN UPDATE t0 SET b = new.c WHERE id = new.id; END;
    CREATE VIEW t4 AS SELECT t0.id, t0.a, t2.b, t2.c, t0.g FROM t0 JOIN t2 USING (id);
    CREATE VIEW t5(id, a, b, c, g) AS SELECT l.id, r.id, l.b, r.c, 1 FROM t3 l LEFT JOIN t1 r ON r.a = l.c;
    CREATE VIEW t6 AS SELECT id, count(*) a, min(a) b, total(c) c, 2 g FROM t0 GROUP BY id;
    CREATE VIEW t7 AS SELECT id, a, count(*) OVER (PARTITION BY b) b, c, g FROM t3;
    CREATE VIEW t8 AS SELECT id, b, a, c, g FROM t3 UNION ALL SELECT id, b, a, c, g FROM t3 WHERE c = 1;";

/// A row, whose first column serves as its key.
type Item = (String, String);

fn rows(conn: &Connection, sql: &str) -> rowwatch::Result<Vec<Item>> {
    let mut statement = conn.prepare(sql)?;
    let rows = statement.query_map([], |row| {
        Ok([0, 1].map(|it| format!("{:?}", row.get_ref(it))).into())
    })?;
    let mut rows: Vec<Item> = rows.collect::<Result<_, _>>()?;
    rows.sort_by(|a, b| (&a.1, &a.0).cmp(&(&b.1, &b.0)));
    Ok(rows)
}

fn random_write(rng: &mut Rng) -> String {
    let [x, y] = [(); 2].map(|()| column(rng));
    let [j, k, l] = [(); 3].map(|()| value(rng));
    let (t, i) = (rng.u8(..4), rng.u8(..5));
    let or = ["", "OR REPLACE", "OR IGNORE"][rng.usize(..3)];
    match rng.u8(..90) {
        0 => format!("CREATE INDEX i{i} ON t{t}({x}, {y})"),
        1 => format!("CREATE INDEX i{i} ON t{t}({x}) WHERE {y} = {j}"),
        2 => format!("DROP INDEX i{i}"),
        3..12 => format!("DELETE FROM t{t} WHERE {x} = {j}"),
        12..40 => format!("INSERT {or} INTO t{t}(id, a, b, c) VALUES ({i}, {j}, {k}, {l})"),
        40..45 => {
            format!("INSERT INTO t{t}(id, a) VALUES ({i}, {j}) ON CONFLICT DO UPDATE SET {x} = {k}")
        }
        45..55 => format!("UPDATE {or} t{t} SET {x} = {j} WHERE id % 2 = {}", i % 2),
        _ => format!("UPDATE {or} t{t} SET {x} = {j} WHERE id = {i}"),
    }
}

#[test]
fn the_differences_always_rebuild_a_fresh_read() {
    let seeds = crate::support::seeds(3, 6);
    let (mut changes, mut by_key) = (0, 0);
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let mode = [Mode::Wal, Mode::Wal, Mode::Memory][seed as usize % 3];
        let home = Home::new(mode);
        let builder =
            Database::builder().on_connect(|it| it.pragma_update(None, "foreign_keys", true));
        let db = open(&home, builder, SCHEMA);
        let outsider = home.connect();
        // Many break a constraint, or set a generated column.
        let attempt = |rng: &mut Rng, sql: &str| match mode == Mode::Wal && rng.u8(..4) == 0 {
            true => drop(outsider.execute_batch(sql)),
            false => drop(db.write(|tx| tx.execute_batch(sql))),
        };
        for sql in Vec::from_iter((0..60).map(|_| random_write(rng))) {
            attempt(rng, &sql);
        }
        let start = |sql: String| {
            let theirs = sql.clone();
            let live = db.live_builder(move |tx| rows(tx, &theirs));
            (
                sql,
                live.subscribe_differences(|it| it.0.clone()).unwrap(),
                Vec::new(),
            )
        };
        // SQLite refuses a few, such as an ambiguous USING beside a RIGHT JOIN.
        let valid =
            std::iter::repeat_with(|| query(rng)).filter(|sql| db.read(|tx| rows(tx, sql)).is_ok());
        let mut queries: Vec<(String, Live<ListDiff<Item>>, Vec<Item>)> =
            valid.take(60).map(start).collect();
        for _ in 0..60 {
            let writes: Vec<_> = (0..rng.u8(1..4)).map(|_| random_write(rng)).collect();
            writes.iter().for_each(|sql| attempt(rng, sql));
            db.flush().unwrap();
            for (sql, live, list) in &mut queries {
                changes += live
                    .try_recv()
                    .unwrap()
                    .map(|it| it.apply(list))
                    .iter()
                    .len();
                let fresh = db.read(|tx| rows(tx, sql)).unwrap();
                assert_eq!(
                    *list,
                    fresh,
                    "seed {seed}: {sql} after {writes:?} with {:#?}",
                    live.dependencies()
                );
            }
        }
        by_key += queries
            .iter()
            .flat_map(|it| it.1.dependencies())
            .filter(|it| it.why_whole().is_none())
            .count();
    }
    assert!(
        changes > 100 * seeds as usize,
        "only {changes} values changed"
    );
    assert_eq!(
        by_key > 10 * seeds as usize,
        cfg!(feature = "narrowing"),
        "{by_key} tables by key"
    );
}
