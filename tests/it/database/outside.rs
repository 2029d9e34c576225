//! Commits by other connections and processes.

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Error, Table};

use crate::support::process::{Process, role};
use crate::support::*;

#[test]
fn another_process_is_heard_without_a_nudge() {
    if let Some([path, sql]) = role().as_deref() {
        let conn = Connection::open(path).unwrap();
        conn.busy_timeout(PATIENCE).unwrap();
        return conn.execute_batch(sql).unwrap();
    }
    for (mode, read_only) in [(Mode::Wal, false), (Mode::Wal, true), (Mode::Journal, true)] {
        let home = Home::new(mode);
        home.connect().execute_batch(SIMPLE).unwrap();
        let db = Database::builder()
            .read_only(read_only)
            .open(home.path())
            .unwrap();
        let subscription = subscribe(db.watcher(), [Table::new("t").rows(1..=3)]);
        let live = db.live(|tx| select(tx, "SELECT count(*) FROM t")).unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        for count in 1..=3 {
            let sql = "INSERT INTO t(v) VALUES (0)";
            Process::of_this_test(&[home.path().to_str().unwrap(), sql]).finish();
            let note = subscription.recv_timeout(PATIENCE).unwrap().unwrap();
            let expected = if mode == Mode::Wal {
                format!("t+{count}")
            } else {
                "t!".into()
            };
            assert_eq!((describe(&note), note.is_external()), (expected, true));
            assert_eq!(
                live.recv_timeout(PATIENCE).unwrap(),
                Some(count.to_string())
            );
        }
    }
}

#[cfg(all(feature = "fs-events", target_os = "linux"))]
#[test]
fn file_events_alone_are_enough() {
    for mode in Mode::FILES {
        let home = Home::new(mode);
        let other = home.connect();
        other.execute_batch(SIMPLE).unwrap();
        let db = unhurried()
            .read_only(mode == Mode::Journal)
            .open(home.path())
            .unwrap();
        let subscription = subscribe(db.watcher(), ["t"]);
        for _ in 0..20 {
            other.execute("INSERT INTO t(v) VALUES (0)", []).unwrap();
            assert!(subscription.recv_timeout(PATIENCE).unwrap().is_some());
        }
    }
}

#[test]
fn local_commits_neither_cause_nor_hide_an_outside_one() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried(), SIMPLE);
    let all = subscribe(db.watcher(), [Table::all(), Table::new("sqlite_schema")]);
    write(&db, "INSERT INTO t VALUES (1, 1)");
    let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
    db.write_without_transaction(|it| select(it, checkpoint))
        .unwrap();
    write(&db, "INSERT INTO t VALUES (2, 1)");
    assert_eq!(heard(&db, &all), ["t+1", "t+2"]);

    home.connect()
        .execute("INSERT INTO u VALUES (1, 1)", [])
        .unwrap();
    write(&db, "INSERT INTO t VALUES (3, 1)");
    assert_eq!(heard(&db, &all), ["outside u+1", "t+3"]);
}

#[test]
fn commits_before_subscribing_are_not_heard() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried(), SIMPLE);
    home.connect()
        .execute("INSERT INTO t VALUES (1, 1)", [])
        .unwrap();
    let subscription = subscribe(db.watcher(), ["t"]);
    assert_eq!(heard(&db, &subscription), NOTHING);
}

#[test]
fn tables_that_others_drop_or_create_are_invalidated() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, unhurried(), SIMPLE);
    let all = subscribe(db.watcher(), ["t", "new", "sqlite_schema"]);
    let sql = "DROP TABLE t; CREATE TABLE new(a)";
    home.connect()
        .execute_batch(&format!("BEGIN; {sql}; COMMIT"))
        .unwrap();
    assert_eq!(heard(&db, &all), ["outside t! sqlite_schema! new!"]);
}

#[test]
fn a_busy_file_loses_no_commit() {
    let home = Home::new(Mode::Journal);
    let other = home.connect();
    other.execute_batch(SIMPLE).unwrap();
    let db = Database::builder()
        .read_only(true)
        .open(home.path())
        .unwrap();
    let subscription = subscribe(db.watcher(), ["t"]);
    capture_logs();
    let hold = "PRAGMA locking_mode = EXCLUSIVE; INSERT INTO t VALUES (1, 1)";
    other.execute_batch(hold).unwrap();
    (0..20).for_each(|_| assert_eq!(heard(&db, &subscription), NOTHING));
    assert!(!logged("perhaps by a program that uses exclusive locking").is_empty());
    drop(other);
    assert!(
        subscription
            .recv_timeout(PATIENCE)
            .unwrap()
            .unwrap()
            .is_external()
    );
}

#[test]
fn an_attached_file_is_followed_on_its_own() {
    let (home, second) = (Home::new(Mode::Wal), Home::new(Mode::Wal));
    let other = second.connect();
    other.execute_batch("CREATE TABLE a(n)").unwrap();
    let path = second.path().display().to_string();
    let builder =
        unhurried().on_connect(move |it| it.execute("ATTACH ? AS aux", [&path]).map(drop));
    let db = open(&home, builder, SIMPLE);
    let all = subscribe(db.watcher(), [Table::all()]);
    let live = db.live(|tx| select(tx, "SELECT n FROM a")).unwrap();
    other.execute("INSERT INTO a VALUES (5)", []).unwrap();
    assert_eq!(heard(&db, &all), ["outside aux.a+1"]);
    assert_eq!(live.recv().unwrap(), "5");
}

#[cfg(unix)]
#[test]
fn a_deleted_or_replaced_file_is_reported() {
    for is_replaced in [false, true] {
        let home = Home::new(Mode::Wal);
        let db = open(&home, Database::builder(), SIMPLE);
        let subscription = subscribe(db.watcher(), ["t"]);
        let live = db.live(|tx| select(tx, "SELECT * FROM t")).unwrap();
        live.recv().unwrap();
        if is_replaced {
            let other = Home::new(Mode::Journal);
            other.connect().execute_batch(SIMPLE).unwrap();
            std::fs::rename(other.path(), home.path()).unwrap();
        } else {
            std::fs::remove_file(home.path()).unwrap();
        }
        assert!(
            subscription
                .recv_timeout(PATIENCE)
                .unwrap()
                .unwrap()
                .is_external()
        );
        for outcome in [
            live.recv().map(drop),
            db.read(|_| Ok(())),
            db.write(|_| Ok(())),
        ] {
            assert!(
                matches!(outcome, Err(Error::FileReplaced { .. })),
                "{outcome:?}"
            );
        }
    }
}
