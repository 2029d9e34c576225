//! Which changes to the schema run a query, and random ones against fresh reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Live, Result, Transaction};

use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE gap(x);
    CREATE TABLE t(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE u(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE aux.a(id INTEGER PRIMARY KEY, k, v);
    CREATE VIEW inner_view AS SELECT * FROM t;
    CREATE VIEW outer_view AS SELECT * FROM inner_view;
    CREATE VIRTUAL TABLE f USING fts5(v);
    INSERT INTO t VALUES (1, 1, 'c'), (2, 2, 'b'), (3, 1, 'a');
    INSERT INTO u VALUES (1, 1, 'z'), (2, 1, 'y');
    INSERT INTO a VALUES (1, 1, 'attached');
    INSERT INTO f VALUES ('word')";

type Closure = fn(&Transaction<'_>) -> Result<String>;

/// These depend only on the tables and views that they name.
const PLAIN: [Closure; 13] = [
    |tx| select(tx, "SELECT * FROM t"),
    |tx| select(tx, "SELECT v FROM t WHERE k = 1"),
    |tx| select(tx, "SELECT id FROM \"T\" WHERE v > '' AND k > 0"),
    |tx| select(tx, "SELECT * FROM outer_view WHERE k = 1"),
    |tx| select(tx, "SELECT * FROM a"),
    |tx| select(tx, "SELECT * FROM aux.a WHERE id = 1"),
    |tx| select(tx, "SELECT t.v, u.v FROM t JOIN u USING (k) WHERE t.id = 1"),
    |tx| select(tx, "SELECT count(*) FROM t NATURAL JOIN u"),
    |tx| select(tx, "SELECT value FROM json_each('[1]')"),
    |tx| select(tx, "SELECT rowid FROM f('word')"),
    |tx| Ok(tx.query_row("SELECT 'n' || count(*) FROM u", [], |it| it.get(0))?),
    |tx| {
        Ok(tx
            .list::<String>("SELECT v FROM u WHERE v LIKE ?", ["z%"])?
            .concat())
    },
    |tx| {
        Ok(format!(
            "{:?}",
            tx.row::<String>("SELECT v FROM t WHERE k = ?", [9])?
        ))
    },
];

/// These learn of the table `later` without reading it.
const INQUISITIVE: [Closure; 15] = [
    |tx| select(tx, "SELECT * FROM later"),
    |tx| select(tx, "SELECT name, rootpage FROM sqlite_master"),
    |tx| select(tx, "SELECT count(*) FROM pragma_table_list"),
    |tx| select(tx, "PRAGMA table_info(later)"),
    |tx| select(tx, "PRAGMA schema_version"),
    |tx| Ok(select(tx, "SELECT * FROM later").is_ok().to_string()),
    |tx| Ok(tx.table_exists(None, "later")?.to_string()),
    |tx| {
        Ok(format!(
            "{} {}",
            tx.table_exists(None, "later")?,
            count(tx)?
        ))
    },
    |tx| {
        Ok(tx
            .prepare_cached("SELECT * FROM later")
            .map_or(0, |it| it.column_count())
            .to_string())
    },
    |tx| Ok(select(tx, "EXPLAIN QUERY PLAN SELECT * FROM later").unwrap_or_default()),
    |tx| {
        with(tx, |conn| {
            crate::support::select(conn, "SELECT * FROM later").or_else(|_| count(conn))
        })
    },
    // Each later call hides the error of the one before.
    |tx| {
        let mut earlier = tx.prepare("SELECT ?")?;
        earlier.exists([1])?;
        let compiles = tx.prepare("SELECT * FROM later").is_ok();
        earlier.exists([2])?;
        Ok(format!("{compiles} {}", select(tx, "SELECT 1")?))
    },
    |tx| select(tx, "SELECT * FROM later").or_else(|_| select(tx, "SELECT 1")),
    |tx| {
        with(tx, |conn| {
            Ok(format!(
                "{} {}",
                count(conn)?,
                conn.table_exists(None, "later")?
            ))
        })
    },
    |tx| {
        with(tx, |conn| {
            let exists = conn.table_exists(None, "later")?;
            Ok(format!(
                "{exists} {}",
                conn.query_row("SELECT 1", [], |it| it.get::<_, i64>(0))?
            ))
        })
    },
];

/// Unlike the function of this name that all tests share, it does not take hold of the connection.
fn select(tx: &Transaction<'_>, sql: &str) -> Result<String> {
    let mut statement = tx.prepare_cached(sql)?;
    let mut rows = statement.query([])?;
    let mut text = String::new();
    while let Some(row) = rows.next()? {
        text += &format!("{row:?}");
    }
    Ok(text)
}

/// Borrows the connection once, as a program's own function does.
fn with(conn: &Connection, work: fn(&Connection) -> Result<String>) -> Result<String> {
    work(conn)
}

fn count(conn: &Connection) -> Result<String> {
    let mut query = conn.prepare_cached("SELECT 'n' || count(*) FROM u WHERE id > ?")?;
    Ok(query.query_row([0], |row| row.get(0))?)
}

struct Scene {
    queries: Vec<Counted>,
    outsider: Connection,
    db: Database,
    _home: Home,
}

struct Counted {
    closure: Closure,
    live: Live<String>,
    runs: Arc<AtomicUsize>,
    value: Result<String, String>,
}

impl Scene {
    fn new(auto_vacuum: bool) -> Self {
        let home = Home::new(Mode::Wal);
        let set_up = format!("PRAGMA auto_vacuum = {}; VACUUM", u8::from(auto_vacuum));
        let outsider = home.connect();
        outsider.execute_batch(&set_up).unwrap();
        let attach = format!(
            "ATTACH '{}' AS aux",
            home.dir.path().join("aux.db").display()
        );
        outsider.execute_batch(&attach).unwrap();
        outsider
            .execute_batch("PRAGMA aux.synchronous = OFF")
            .unwrap();
        // Readers that have loaded other statistics may give rows in another order.
        let builder = Database::builder().max_readers(1);
        let builder = builder.on_connect(move |conn| conn.execute_batch(&attach));
        Self {
            queries: Vec::new(),
            db: open(&home, builder, SCHEMA),
            outsider,
            _home: home,
        }
    }

    fn start(&mut self, closure: Closure, tables: &[&str]) {
        let runs = Arc::new(AtomicUsize::new(0));
        let theirs = Arc::clone(&runs);
        let mut builder = self.db.live_builder(move |tx| {
            theirs.fetch_add(1, Ordering::SeqCst);
            closure(tx)
        });
        if !tables.is_empty() {
            builder = builder.tables(tables.iter().copied());
        }
        let live = builder.subscribe().unwrap();
        let value = live.recv().map_err(|it| it.to_string());
        self.db.flush().unwrap();
        runs.store(0, Ordering::SeqCst);
        self.queries.push(Counted {
            closure,
            live,
            runs,
            value,
        });
    }

    fn attempt(&self, sql: &str, is_local: bool) -> bool {
        let run = |conn: &Connection| {
            let outcome = conn.execute_batch(sql);
            if !conn.is_autocommit() {
                conn.execute_batch("ROLLBACK")?;
            }
            outcome
        };
        match is_local {
            true => self.db.write_without_transaction(run).is_ok(),
            false => run(&self.outsider).is_ok(),
        }
    }

    /// Compares each query with a fresh read, and gives the places of those that have run.
    fn check(&mut self, label: &str) -> Vec<usize> {
        self.db.flush().unwrap();
        let mut have_run = Vec::new();
        for (place, query) in self.queries.iter_mut().enumerate() {
            if let Some(value) = query.live.try_recv().transpose() {
                query.value = value.map_err(|it| it.to_string());
            }
            let fresh = self.db.read(query.closure).map_err(|it| it.to_string());
            assert_eq!(
                query.value.as_ref().ok(),
                fresh.as_ref().ok(),
                "query {place} after {label}"
            );
            have_run.extend((query.runs.swap(0, Ordering::SeqCst) > 0).then_some(place));
        }
        have_run
    }

    fn change(&mut self, sql: &str, is_local: bool) -> Vec<usize> {
        assert!(self.attempt(sql, is_local), "{sql}");
        self.check(sql)
    }
}

#[test]
fn a_change_to_other_tables_runs_no_query() {
    for (is_local, is_analyzed) in [(true, false), (false, false), (true, true), (false, true)] {
        let mut scene = Scene::new(false);
        if is_analyzed {
            scene.change("ANALYZE", true);
        }
        PLAIN.iter().for_each(|&it| scene.start(it, &[]));
        scene.start(PLAIN[3], &["outer_view"]);
        for sql in [
            "CREATE TABLE other(x); INSERT INTO other VALUES (1)",
            "CREATE INDEX other_x ON other(x)",
            "ANALYZE other",
            "CREATE VIEW other_view AS SELECT * FROM t",
            "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END",
            "ALTER TABLE other ADD COLUMN y",
            "ALTER TABLE other RENAME TO another",
            "CREATE TABLE aux.other(x)",
            "DROP TABLE another; DROP VIEW other_view; DROP TRIGGER g",
        ] {
            if is_analyzed || !sql.starts_with("ANALYZE") {
                assert_eq!(scene.change(sql, is_local), [0; 0], "{sql}");
            }
        }
    }
}

#[test]
fn a_change_to_what_a_name_means_runs_its_queries() {
    for is_local in [true, false] {
        let mut scene = Scene::new(false);
        PLAIN.iter().for_each(|&it| scene.start(it, &[]));
        scene.start(PLAIN[3], &["t", "u"]);
        scene.start(|_| Ok(String::new()), &["later"]);
        for (sql, concerned) in [
            (
                "CREATE INDEX by_v ON t(v, k)",
                &[0, 1, 2, 3, 6, 7, 12, 13][..],
            ),
            (
                "DROP VIEW inner_view; CREATE VIEW inner_view AS SELECT * FROM u",
                &[3, 13],
            ),
            ("CREATE VIEW main.a AS SELECT 'main'", &[4, 5]),
            ("CREATE VIEW later AS SELECT * FROM gap", &[14]),
            ("CREATE TABLE json_each(value)", &[8]),
        ] {
            assert_eq!(scene.change(sql, is_local), concerned, "{sql}");
        }
    }
}

#[test]
fn a_closure_that_asks_about_the_schema_runs_at_each_change() {
    for is_local in [true, false] {
        let mut scene = Scene::new(false);
        INQUISITIVE.iter().for_each(|&it| scene.start(it, &[]));
        let all = Vec::from_iter(0..scene.queries.len());
        assert_eq!(scene.change("CREATE TABLE later(x)", is_local), all);
        scene.change("ALTER TABLE later ADD COLUMN y", is_local);
        assert_eq!(scene.change("DROP TABLE later", is_local), all);
    }
}

#[test]
fn statistics_count_once_a_change_to_another_table_has_loaded_them() {
    let mut scene = Scene::new(false);
    scene.change(
        "CREATE INDEX by_k ON t(k); CREATE INDEX by_v ON t(v); ANALYZE",
        true,
    );
    scene.change("DROP TABLE IF EXISTS sqlite_stat4", true);
    let favour = |index| {
        format!(
            "UPDATE sqlite_stat1 SET stat = iif(idx = '{index}', '9000 1', '9000 9000') WHERE tbl = 't'"
        )
    };
    scene.change(&(favour("by_k") + "; CREATE TABLE first(x)"), true);
    // This makes the reader load them.
    read(&scene.db, "SELECT 1");
    scene.change(&favour("by_v"), true);
    scene.start(
        |tx| {
            select(
                tx,
                "SELECT id FROM t WHERE k IN (1, 2) AND v IN ('a', 'b', 'c')",
            )
        },
        &[],
    );
    let before = scene.queries[0].value.clone();
    assert_eq!(scene.change("CREATE TABLE second(x)", true), [0]);
    assert_ne!(scene.queries[0].value, before);
}

#[test]
fn invalidating_the_schema_by_hand_runs_every_query() {
    let mut scene = Scene::new(false);
    scene.start(PLAIN[1], &[]);
    scene.db.watcher().invalidate("sqlite_schema").unwrap();
    assert_eq!(scene.check("the invalidation"), [0]);
}

/// Many of these fail, as when a table is missing.
fn random_change(rng: &mut Rng) -> String {
    let mut pick = |all: &[&'static str]| all[rng.usize(..all.len())];
    let names = [
        "t",
        "u",
        "a",
        "later",
        "gap",
        "other",
        "inner_view",
        "outer_view",
    ];
    let (name, other) = (pick(&names), pick(&names));
    let (database, index) = (pick(&["main", "main", "aux"]), pick(&["i", "j", "l"]));
    let columns = pick(&["k", "v", "v DESC, k", "k, v", "lower(v)"]);
    let (key, text) = (pick(&["1", "1", "2", "9"]), pick(&["a", "m", "z", "zz"]));
    // SQLite compiles a view only when it is read, and one that leads to itself is an error.
    let source = pick(&names[..7]);
    let table = format!("CREATE TABLE {database}.{name}(id INTEGER PRIMARY KEY, k, v)");
    let insert = format!("INSERT INTO {name}(k, v) VALUES ({key}, '{text}')");
    match rng.usize(..24) {
        0..=2 => format!("BEGIN; {table}; {insert}; COMMIT"),
        3 => format!("DROP TABLE {name}"),
        4 => format!("BEGIN; DROP TABLE {database}.{name}; {table}; COMMIT"),
        5 => format!("DROP VIEW IF EXISTS {name}; CREATE VIEW {name} AS SELECT * FROM {source}"),
        6 => format!("DROP VIEW {name}"),
        7 | 8 => format!("CREATE INDEX {database}.{index} ON {name}({columns})"),
        9 => format!("DROP INDEX {index}"),
        10 => format!("ALTER TABLE {name} ADD COLUMN w DEFAULT {key}"),
        11 => format!("ALTER TABLE {name} DROP COLUMN w"),
        12 => format!("ALTER TABLE {name} RENAME TO {other}"),
        13 => format!(
            "BEGIN; ALTER TABLE {name} RENAME TO swap; ALTER TABLE {other} RENAME TO {name};
             ALTER TABLE swap RENAME TO {other}; COMMIT"
        ),
        14 => format!(
            "BEGIN; ALTER TABLE {name} RENAME TO swap; UPDATE swap SET v = v || 'x';
             ALTER TABLE swap RENAME TO {name}; COMMIT"
        ),
        15 => format!("ANALYZE {name}"),
        16 => format!("VACUUM {database}"),
        17 => format!(
            "DROP TRIGGER IF EXISTS g;
             CREATE TRIGGER g AFTER INSERT ON {name} BEGIN UPDATE {other} SET k = {key}; END"
        ),
        18 => format!(
            "DROP TABLE f; CREATE VIRTUAL TABLE f USING fts5(v); INSERT INTO f(rowid, v) VALUES ({key}, 'word')"
        ),
        19 => format!("UPDATE {name} SET v = '{text}' WHERE k = {key}"),
        20 => format!("UPDATE {name} SET k = {key} WHERE id = 1"),
        _ => insert,
    }
}

#[test]
fn random_changes_to_the_schema_leave_no_value_stale() {
    let (mut runs, mut comparisons) = (0, 0);
    for seed in 0..seeds(2, 10) {
        let (rng, mut scene) = (&mut Rng::with_seed(seed), Scene::new(seed % 2 == 1));
        (PLAIN.iter().chain(&INQUISITIVE)).for_each(|&it| scene.start(it, &[]));
        for round in 0..60 {
            let (mut changes, wanted) = (Vec::new(), rng.usize(1..4));
            while changes.len() < wanted {
                let change = (random_change(rng), rng.bool());
                changes.extend(scene.attempt(&change.0, change.1).then_some(change));
            }
            let have_run = scene.check(&format!("seed {seed}, round {round}: {changes:?}"));
            runs += have_run.iter().filter(|&&it| it < PLAIN.len()).count();
            comparisons += PLAIN.len();
        }
    }
    let share = runs * 100 / comparisons;
    assert!((10..80).contains(&share), "{share}% of the queries ran");
}
