//! What the model adds to the random schema: an attached file that others change and lock, a broken
//! view, temporary triggers, more full text, and values near a size limit.

use fastrand::Rng;
use rowwatch::rusqlite::limits::Limit;
use rowwatch::rusqlite::{Connection, Result};

use crate::support::random_sql::{self, Step, Way, pick};
use crate::support::{Home, Mode, Rig, subscribe};

const SCHEMA: &str = "
    CREATE TABLE aux.far(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE aux.farkv(id PRIMARY KEY, k, v) WITHOUT ROWID;
    CREATE VIEW broken AS SELECT * FROM gone;
    CREATE VIEW aux.broken_too AS SELECT * FROM gone;
    CREATE TABLE noted(id INTEGER PRIMARY KEY, k, v, count DEFAULT (changes()));
    CREATE VIRTUAL TABLE phrases USING fts4(v);
    CREATE TABLE words_too(id INTEGER PRIMARY KEY, k, v);
    CREATE TEMP TABLE undo(v ANY, count INT) STRICT;
    CREATE TEMP TRIGGER undo_in AFTER INSERT ON words_too BEGIN
        INSERT INTO undo VALUES (new.v, changes());
        INSERT INTO phrases VALUES (new.v); END;
    CREATE TEMP TRIGGER undo_far AFTER DELETE ON aux.far BEGIN
        INSERT INTO words VALUES (old.v);
        INSERT INTO undo VALUES (old.v, 0); END;";

pub const TABLES: [&str; 6] = ["far", "farkv", "noted", "words_too", "phrases", "undo"];
pub const WITHOUT_ROWIDS: [&str; 2] = ["farkv", "phrases"];

const DEFINITIONS: &[&str] = &[
    "CREATE UNIQUE INDEX IF NOT EXISTS aux.far_k ON far(k)",
    "DROP INDEX IF EXISTS aux.far_k",
    "CREATE TRIGGER IF NOT EXISTS aux.far_in AFTER INSERT ON far BEGIN REPLACE INTO farkv VALUES (9, changes(), new.v); END",
    "DROP TRIGGER IF EXISTS aux.far_in",
    "CREATE VIEW IF NOT EXISTS aux.passing AS SELECT * FROM gone",
    "DROP VIEW IF EXISTS aux.passing",
];

pub fn attach(conn: &Connection, home: &Home) -> Result<()> {
    let path = home.dir.path().join("aux.db");
    conn.execute("ATTACH ? AS aux", [path.to_str()])?;
    conn.execute_batch("PRAGMA aux.synchronous = OFF")
}

pub fn set_up(conn: &Connection, home: &Home) {
    attach(conn, home).unwrap();
    conn.execute_batch(SCHEMA).unwrap();
    conn.set_limit(Limit::SQLITE_LIMIT_LENGTH, 1000).unwrap();
}

/// Sometimes turns a step into one that concerns the surroundings.
pub fn vary(rng: &mut Rng, step: &mut Step) {
    let choice = rng.u8(..100);
    if choice < 30 {
        (step.way, step.is_ordinary) = (*rng.choice(&[Way::Fresh, Way::Cached]).unwrap(), true);
        step.may_fail_and_keep_rows = false;
    }
    let table = pick(rng, &["far", "farkv", "keyed", "plain", "heap"]);
    match choice {
        ..18 => {
            let table = pick(rng, &TABLES[..4]);
            step.sql = random_sql::write(rng, step, table);
        }
        18..22 => (step.way, step.sql) = (Way::Elsewhere, pick(rng, DEFINITIONS).into()),
        22..26 => {
            let row = format!("({}, 2, '{}')", rng.u8(2..7), "y".repeat(600));
            step.sql = format!("INSERT OR IGNORE INTO {table}(id, k, v) VALUES {row}");
        }
        26..30 => step.sql = format!("UPDATE {table} SET v = v || v WHERE v < 1e9 OR v > 'y'"),
        _ => {}
    }
}

#[test]
fn the_schema_table_is_invalidated_by_whatever_changes_it() {
    const SCHEMA: &str = "
        CREATE TABLE gap(x); CREATE TABLE t(x UNIQUE); INSERT INTO t VALUES (1); DROP TABLE gap;
        CREATE TEMP TABLE s(x UNIQUE); INSERT INTO s VALUES (1); ATTACH ':memory:' AS aux;
        CREATE TABLE aux.u(x UNIQUE); INSERT INTO u VALUES (1); CREATE TABLE aux.v(x UNIQUE)";
    const EDIT: &str = "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = sql || ' '";
    let changed = |rig: &Rig, sql: &str| {
        let schemas = subscribe(&rig.watcher, ["sqlite_schema"]);
        rig.run(sql);
        let heard = rig.heard_by(&schemas).join(" ");
        let mut heard = Vec::from_iter(heard.split(' '));
        heard.sort_unstable();
        heard.join(" ").replace("sqlite_schema!", "schema")
    };
    for (sql, expected) in [
        ("ANALYZE t", "schema"),
        ("ANALYZE aux", "aux.schema"),
        ("ANALYZE temp", "temp.schema"),
        ("ANALYZE", "aux.schema schema"),
        ("PRAGMA main.optimize = 0x10002", "schema"),
        ("PRAGMA optimize = 0x10002", "aux.schema schema"),
        (
            "SELECT * FROM pragma_optimize(0x10002)",
            "aux.schema schema",
        ),
    ] {
        for mode in Mode::ALL {
            let rig = Rig::new(mode, SCHEMA);
            assert_eq!(changed(&rig, sql), expected, "{sql}");
            assert_eq!(changed(&rig, sql), "", "{sql}, again");

            let rig = Rig::new(mode, SCHEMA);
            assert_eq!(changed(&rig, &format!("BEGIN; {sql}; ROLLBACK")), "");
            assert_eq!(changed(&rig, &format!("BEGIN; {sql}")), "");
            assert_eq!(changed(&rig, "COMMIT"), expected, "{sql}, in a transaction");
        }
    }
    let rig = Rig::new(Mode::Wal, SCHEMA);
    assert_eq!(changed(&rig, "REINDEX; PRAGMA user_version = 1"), "");
    assert_eq!(changed(&rig, "VACUUM"), "schema");
    assert_eq!(changed(&rig, EDIT), "schema");

    // SQLite learns only as the statement runs that the tables are gone, and restarts it.
    rig.run("ANALYZE t");
    let drop = "DROP TABLE sqlite_stat1; DROP TABLE IF EXISTS sqlite_stat4";
    rig.home.connect().execute_batch(drop).unwrap();
    assert_eq!(changed(&rig, "ANALYZE t"), "schema");
}
