//! The old and new values of rows.

use rowwatch::rusqlite::functions::FunctionFlags;
use rowwatch::{Database, Error, Table, Watcher};

use super::{execute, values};
use crate::support::*;

/// Each case is run by the local writer and by another connection.
#[track_caller]
fn check(schema: &str, steps: &[(&str, &[&str])]) {
    for is_local in [true, false] {
        let home = Home::new(Mode::Wal);
        let db = open(&home, unhurried(), schema);
        let (subscription, other) = (db.subscribe_values([Table::all()]).unwrap(), home.connect());
        for &(sql, expected) in steps {
            match is_local {
                true => db.write(|tx| execute(tx, sql)).unwrap(),
                false => execute(&other, sql).unwrap(),
            }
            assert_eq!(values(&db, &subscription), expected, "{sql}");
        }
    }
}

#[test]
fn what_the_hooks_cannot_see_has_values_too() {
    check(
        "CREATE TABLE t(id INTEGER PRIMARY KEY, k UNIQUE, v);
         CREATE TABLE kv(v, b, a, PRIMARY KEY (a, b)) WITHOUT ROWID;
         CREATE VIRTUAL TABLE f USING fts5(v)",
        &[
            ("INSERT INTO t VALUES (1, 'a', 0)", &["t+1 (1,a,0)"]),
            (
                "REPLACE INTO t VALUES (2, 'a', zeroblob(9000))",
                &["t-1 (1,a,0) t+2 (2,a,9000 bytes, sum 0)"],
            ),
            (
                "BLOB t 2 8000",
                &["t~2 (2,a,9000 bytes, sum 0) (2,a,9000 bytes, sum 1)"],
            ),
            (
                "UPDATE t SET id = 3, v = 1",
                &["t-2 (2,a,9000 bytes, sum 1) t+3 (3,a,1)"],
            ),
            ("DELETE FROM t", &["t-3 (3,a,1)"]),
            ("INSERT INTO kv VALUES ('x', 2, 1)", &["kv+ (x,2,1)"]),
            ("UPDATE kv SET v = 'y'", &["kv~ (x,2,1) (y,2,1)"]),
            ("UPDATE kv SET b = 3", &["kv- (y,2,1) kv+ (y,3,1)"]),
            ("INSERT INTO f VALUES ('a')", &["f!"]),
        ],
    );
}

#[test]
fn columns_that_a_record_leaves_out_are_filled_in() {
    check(
        "CREATE TABLE t(twice AS (n * 2), n REAL, \"the id\" INTEGER PRIMARY KEY, next AS (n + 1) STORED);
         INSERT INTO t(n) VALUES (1);
         ALTER TABLE t ADD a; ALTER TABLE t ADD b TEXT DEFAULT 5; ALTER TABLE t ADD c REAL DEFAULT (-2);
         ALTER TABLE t ADD d INT DEFAULT '7'; ALTER TABLE t ADD e DEFAULT word; ALTER TABLE t ADD f DEFAULT TRUE;
         CREATE TABLE d(id INTEGER PRIMARY KEY DESC, v ANY) STRICT",
        &[
            ("UPDATE t SET n = 2", &["t~1 (1.0,1,2.0,NULL,5,-2.0,7,word,1) (2.0,1,3.0,NULL,5,-2.0,7,word,1)"]),
            ("INSERT INTO d VALUES (9, 1)", &["d+1 (9,1)"]),
            ("ALTER TABLE d ADD w INT DEFAULT 3", &["d!"]),
            ("DELETE FROM d", &["d-1 (9,1,3)"]),
        ],
    );
}

#[test]
fn a_table_that_needs_functions_of_its_writer_is_read_without_them() {
    let home = Home::new(Mode::Wal);
    let other = home.connect();
    let flags = FunctionFlags::SQLITE_DETERMINISTIC;
    other
        .create_scalar_function("own", 1, flags, |_| Ok(7))
        .unwrap();
    other
        .execute_batch("CREATE TABLE t(a CHECK (own(a)), b AS (own(a)) STORED, c DEFAULT (own(1)))")
        .unwrap();
    let db = unhurried().read_only(true).open(home.path()).unwrap();
    let subscription = db.subscribe_values(["T"]).unwrap();
    other
        .execute_batch("INSERT INTO t(a) VALUES (CAST(x'e9' AS TEXT))")
        .unwrap();
    db.flush().unwrap();
    let changes = subscription.recv().unwrap();
    let row = changes.iter().next().unwrap().new_values().unwrap();
    assert_eq!(Vec::from_iter(row.iter().map(|it| it.0)), ["a", "b", "c"]);
    assert_eq!(row.iter().next().unwrap().1.as_bytes().unwrap(), [0xe9]);
    assert_eq!(row.get("B"), Ok(7));
    assert!(row.get::<i64>("a").is_err() && row.get::<i64>("z").is_err());
}

#[test]
fn only_the_tables_and_rows_that_were_asked_for_are_received() {
    let (home, second) = (Home::new(Mode::Wal), Home::new(Mode::Wal));
    let path = second.path().display().to_string();
    let builder =
        unhurried().on_connect(move |it| it.execute("ATTACH ? AS aux", [&path]).map(drop));
    let db = open(
        &home,
        builder,
        &format!("{SIMPLE} CREATE TABLE aux.a(v); INSERT INTO t VALUES (9, 9)"),
    );
    let subscription = db
        .subscribe_values([Table::new("t").rows([2]), Table::all().in_database("aux")])
        .unwrap();
    write(&db, "INSERT INTO u VALUES (2, 0)");
    write(
        &db,
        "INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO a VALUES (5)",
    );
    second.connect().execute_batch("DELETE FROM a").unwrap();
    assert_eq!(
        values(&db, &subscription),
        ["t+2 (2,0)", "a+1 (5)", "a-1 (5)"]
    );
}

#[test]
fn the_writers_own_checkpoints_lose_no_value() {
    let home = Home::new(Mode::Wal);
    let builder =
        unhurried().on_connect_writer(|it| it.execute_batch("PRAGMA wal_autocheckpoint = 16"));
    let db = open(
        &home,
        builder,
        &format!("{SIMPLE} INSERT INTO t VALUES (1, 0)"),
    );
    let subscription = db.subscribe_values(["t"]).unwrap();
    for _ in 0..500 {
        write(
            &db,
            "UPDATE t SET v = v + 1; REPLACE INTO u VALUES (1, randomblob(9000))",
        );
    }
    let expected = (0..500).map(|it| format!("t~1 (1,{it}) (1,{})", it + 1));
    assert_eq!(values(&db, &subscription), Vec::from_iter(expected));
    assert!(
        home.dir
            .path()
            .join("test.db-wal")
            .metadata()
            .unwrap()
            .len()
            < 100 * 4096
    );
    assert_eq!(
        db.write(|tx| select(tx, "PRAGMA wal_autocheckpoint"))
            .unwrap(),
        "16"
    );
}

#[test]
fn a_backlog_is_bounded_by_its_bytes() {
    let watcher = Watcher::builder().max_backlog_rows(1000).build().unwrap();
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried().watcher(&watcher), SIMPLE);
    let subscription = db.subscribe_values(["t"]).unwrap();
    (0..10).for_each(|_| write(&db, "INSERT INTO t(v) VALUES (zeroblob(30000))"));
    let row = |id| format!("t+{id} ({id},30000 bytes, sum 0)");
    assert_eq!(values(&db, &subscription), [row(1), row(2), "t!".into()]);
    write(&db, "INSERT INTO t(v) VALUES (zeroblob(30000))");
    assert_eq!(values(&db, &subscription), [row(11)]);
}

#[test]
#[ignore = "is long"]
fn a_value_past_the_limit_invalidates_its_table_and_no_other() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried(), SIMPLE);
    let subscription = db.subscribe_values([Table::all()]).unwrap();
    write(
        &db,
        "INSERT INTO t VALUES (1, zeroblob(68000000)); INSERT INTO u VALUES (1, 1)",
    );
    assert_eq!(values(&db, &subscription), ["t! u+1 (1,1)"]);
}

#[test]
fn without_a_log_each_changed_table_is_named() {
    let db = Database::open_in_memory().unwrap();
    write(&db, SIMPLE);
    let subscription = db.subscribe_values(["t"]).unwrap();
    write(
        &db,
        "INSERT INTO t VALUES (1, 1); INSERT INTO u VALUES (1, 1)",
    );
    assert_eq!(values(&db, &subscription), ["t!"]);

    let home = Home::new(Mode::Journal);
    home.connect().execute_batch(SIMPLE).unwrap();
    let db = unhurried().read_only(true).open(home.path()).unwrap();
    let subscription = db.subscribe_values(["t"]).unwrap();
    home.connect()
        .execute_batch("INSERT INTO t VALUES (1, 1)")
        .unwrap();
    assert_eq!(values(&db, &subscription), ["t!"]);
}

#[test]
fn values_come_without_a_nudge_and_end_with_the_database() {
    let (home, watcher) = (Home::new(Mode::Wal), Watcher::new().unwrap());
    let db = open(&home, unhurried().watcher(&watcher), SIMPLE);
    let subscription = db.subscribe_values(["t"]).unwrap();
    for _ in 0..50 {
        write(&db, "INSERT INTO t(v) VALUES (0)");
        assert!(
            !subscription
                .recv_timeout(PATIENCE)
                .unwrap()
                .unwrap()
                .is_external()
        );
    }
    write(&db, "DELETE FROM t");
    drop(db);
    assert_eq!(subscription.recv().unwrap().iter().len(), 50);
    assert!(matches!(subscription.recv(), Err(Error::Closed)));
}

#[test]
fn a_row_that_is_stored_anew_with_the_same_values_has_not_changed() {
    for options in ["", "WITHOUT ROWID"] {
        let home = Home::new(Mode::Wal);
        let schema = format!(
            "CREATE TABLE t(id PRIMARY KEY) {options}; INSERT INTO t VALUES (1), (2); ALTER TABLE t ADD v DEFAULT 5"
        );
        let db = open(&home, unhurried(), &schema);
        let values = db.subscribe_values(["t"]).unwrap();
        write(&db, "UPDATE t SET v = id + 4");
        let changes = values.recv().unwrap();
        let ids = changes
            .iter()
            .map(|it| it.new_values().unwrap().get::<i64>("id").unwrap());
        assert_eq!(Vec::from_iter(ids), [2]);
    }
}

#[test]
fn a_new_subscription_gets_no_local_commit_from_before_it() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried(), "CREATE TABLE t(v)");
    let _listener = db.watcher().subscribe_all().unwrap();
    write(&db, "INSERT INTO t VALUES ('before')");
    let values = db.subscribe_values(["t"]).unwrap();
    write(&db, "INSERT INTO t VALUES ('after')");
    assert_eq!(
        values.recv().unwrap().iter().next().unwrap().rowid(),
        Some(2)
    );
}

#[test]
fn declared_types_mean_what_they_mean_to_sqlite() {
    check(
        "CREATE TABLE t(a); INSERT INTO t VALUES (1);
         ALTER TABLE t ADD numeric \"\" DEFAULT '07'; ALTER TABLE t ADD untyped DEFAULT '07';
         CREATE TABLE named(without rowid); CREATE TABLE typed(a WITHOUT ROWID)",
        &[
            ("DELETE FROM t", &["t-1 (1,7,07)"]),
            ("INSERT INTO named VALUES ('07')", &["named+1 (7)"]),
            ("INSERT INTO typed VALUES ('07')", &["typed+1 (7)"]),
        ],
    );
}
