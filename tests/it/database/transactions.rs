//! Transactions, pools and settings of a `Database`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use rowwatch::rusqlite::functions::FunctionFlags;
use rowwatch::{Database, Durability, Error, Watcher};

use crate::support::*;

#[test]
fn write_commits_on_ok_and_rolls_back_on_err_or_panic() {
    #[derive(Debug, PartialEq)]
    enum Own {
        Refused,
        Database,
    }
    impl From<Error> for Own {
        fn from(_: Error) -> Self {
            Self::Database
        }
    }
    with_each_database(SIMPLE, |db| {
        let heard = subscribe(db.watcher(), ["t"]);
        let refused: Result<(), Own> = db.write(|tx| {
            tx.execute("INSERT INTO t VALUES (1, 'err')", []).unwrap();
            Err(Own::Refused)
        });
        assert_eq!(refused, Err(Own::Refused));
        let panicked = catch_unwind(AssertUnwindSafe(|| {
            db.write(|tx| -> rowwatch::Result<()> {
                tx.execute("INSERT INTO t VALUES (2, 'panic')", [])?;
                panic!("on purpose")
            })
        }));
        assert!(panicked.is_err());
        write(&db, "INSERT INTO t VALUES (3, 'ok')");
        assert_eq!(read(&db, "SELECT * FROM t"), "3,ok");
        db.flush().unwrap();
        let heard: Vec<_> = heard.try_iter().map(|it| describe(&it)).collect();
        assert_eq!(heard, ["t+3"]);
    });
}

#[test]
fn a_write_whose_transaction_ends_early_commits_nothing() {
    let schema = format!(
        "{SIMPLE} INSERT INTO t VALUES (1, 0); CREATE TABLE r(v);
         CREATE TRIGGER g AFTER INSERT ON r BEGIN SELECT RAISE(ROLLBACK, 'no'); END"
    );
    let endings = [
        "INSERT OR ROLLBACK INTO t VALUES (1, 0)",
        "INSERT INTO r VALUES (1)",
        "PRAGMA max_page_count = 9; INSERT INTO t VALUES (2, zeroblob(100000))",
        "ROLLBACK",
        "COMMIT",
    ];
    let sequels = [
        "",
        "INSERT INTO u VALUES (2, 0)",
        "INSERT INTO u VALUES (2, 0) RETURNING id",
        "BEGIN; INSERT INTO u VALUES (2, 0)",
        "SAVEPOINT a; INSERT INTO u VALUES (2, 0); RELEASE a",
        "CREATE TABLE more(v)",
    ];
    with_each_database(&schema, |db| {
        let heard = subscribe(db.watcher(), [rowwatch::Table::all()]);
        for (ending, sequel) in endings.iter().flat_map(|a| sequels.map(|b| (a, b))) {
            let outcome = db.write(|tx| {
                tx.execute("INSERT INTO u VALUES (1, 0)", [])?;
                let _ = tx.execute_batch(ending);
                Ok(tx.execute_batch(sequel)?)
            });
            assert!(
                matches!(outcome, Err(Error::RolledBack)),
                "{ending}; {sequel}"
            );
        }
        let passed_on = db.write(|tx| tx.execute_batch(endings[1])).unwrap_err();
        assert_eq!(passed_on.to_string(), "no");
        write(&db, "INSERT INTO u VALUES (3, 0)");
        db.flush().unwrap();
        let heard: Vec<_> = heard.try_iter().map(|it| describe(&it)).collect();
        assert_eq!(
            (heard, read(&db, "SELECT id FROM u")),
            (vec!["u+3".into()], "3".into())
        );
    });
}

#[test]
fn a_commit_that_fails_is_rolled_back() {
    let schema = "CREATE TABLE p(id INTEGER PRIMARY KEY);
        CREATE TABLE c(p REFERENCES p DEFERRABLE INITIALLY DEFERRED)";
    let builder = Database::builder().on_connect(|it| it.pragma_update(None, "foreign_keys", true));
    let db = open(&Home::new(Mode::Memory), builder, schema);
    assert!(
        db.write(|tx| tx.execute("INSERT INTO c VALUES (1)", []))
            .is_err()
    );
    write(&db, "INSERT INTO p VALUES (2)");
    assert_eq!(read(&db, "SELECT count(*) FROM c"), "0");
}

#[test]
fn threads_never_see_each_other_as_busy() {
    for mode in [Mode::Wal, Mode::Memory] {
        let home = Home::new(mode);
        let builder = Database::builder()
            .max_readers(2)
            .busy_timeout(Duration::ZERO);
        let db = open(&home, builder, SIMPLE);
        write(
            &db,
            "INSERT INTO t VALUES (1, 0); INSERT INTO u VALUES (1, 0)",
        );
        thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| {
                    for _ in 0..100 {
                        write(&db, "UPDATE t SET v = v + 1; UPDATE u SET v = v + 1");
                        let both = |tx: &rowwatch::Transaction<'_>| {
                            Ok::<_, Error>([
                                select(tx, "SELECT v FROM t")?,
                                select(tx, "SELECT v FROM u")?,
                            ])
                        };
                        let [t, u] = db.read(both).unwrap();
                        assert_eq!(t, u);
                    }
                });
            }
        });
        assert_eq!(read(&db, "SELECT v FROM t"), "600");
    }
}

#[test]
fn a_read_sees_the_snapshot_of_its_start() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder(), SIMPLE);
    let seen = db.read(|tx| {
        thread::scope(|scope| drop(scope.spawn(|| write(&db, "INSERT INTO t VALUES (1, 1)"))));
        select(tx, "SELECT count(*) FROM t")
    });
    assert_eq!(seen.unwrap(), "0");
    assert_eq!(read(&db, "SELECT count(*) FROM t"), "1");
}

#[test]
fn a_read_can_neither_write_nor_leave_its_snapshot() {
    with_each_database(SIMPLE, |db| {
        for sql in [
            "INSERT INTO t VALUES (1, 1)",
            "CREATE TEMP TABLE scratch(a)",
            "PRAGMA query_only = OFF",
            "PRAGMA user_version = 3",
            "COMMIT",
            "ROLLBACK",
            "ATTACH ':memory:' AS other",
        ] {
            assert!(db.read(|tx| tx.execute_batch(sql)).is_err(), "{sql}");
        }
        assert_eq!(read(&db, "SELECT count(*) FROM t"), "0");
    });
}

#[test]
fn a_nested_call_is_an_error_but_another_database_is_not() {
    with_each_database(SIMPLE, |db| {
        let other = Database::open_in_memory().unwrap();
        let nest = |_: &rowwatch::Transaction<'_>| {
            let outcomes = [db.read(|_| Ok(())), db.write(|_| Ok(())), db.flush()];
            for outcome in outcomes {
                assert!(matches!(outcome, Err(Error::WouldDeadlock { .. })));
            }
            other.write(|_| Ok::<_, Error>(()))
        };
        db.read(nest).unwrap();
        db.write(nest).unwrap();
    });
}

#[test]
fn waiting_for_a_connection_can_time_out() {
    let home = Home::new(Mode::Wal);
    let builder = Database::builder()
        .max_readers(1)
        .acquire_timeout(Duration::ZERO);
    let db = open(&home, builder, SIMPLE);
    let elsewhere = |call: fn(&Database) -> rowwatch::Result<()>| {
        thread::scope(|scope| scope.spawn(|| call(&db)).join().unwrap())
    };
    let read = db.read(|_| elsewhere(|db| db.read(|_| Ok(()))));
    let written = db.write(|_| elsewhere(|db| db.write(|_| Ok(()))));
    assert_eq!(
        read.unwrap_err().to_string(),
        "timed out waiting for a reader"
    );
    assert_eq!(
        written.unwrap_err().to_string(),
        "timed out waiting for the writer"
    );
}

#[test]
fn the_file_is_in_wal_mode_and_fully_durable_unless_told_otherwise() {
    let home = Home::new(Mode::Journal);
    let settings = |db: Database| {
        let sql = "SELECT * FROM pragma_journal_mode, pragma_synchronous";
        db.write(|tx| select(tx, sql)).unwrap()
    };
    assert_eq!(settings(Database::open(home.path()).unwrap()), "wal,2");
    let relaxed = Database::builder().durability(Durability::Normal);
    assert_eq!(settings(relaxed.open(home.path()).unwrap()), "wal,1");
    assert_eq!(
        std::fs::read_dir(&home.dir).unwrap().count(),
        1,
        "the WAL is folded in on drop"
    );
}

#[test]
fn many_threads_can_open_a_new_file_at_once() {
    for _ in 0..5 {
        let (home, start) = (Home::new(Mode::Journal), Barrier::new(4));
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    start.wait();
                    open(
                        &home,
                        Database::builder(),
                        "CREATE TABLE IF NOT EXISTS t(a)",
                    )
                });
            }
        });
    }
}

#[test]
fn read_only_changes_nothing() {
    let home = Home::new(Mode::Journal);
    let builder = Database::builder().read_only(true);
    assert!(builder.clone().open(home.path()).is_err());
    assert!(!home.path().exists());
    home.connect().execute_batch(SIMPLE).unwrap();
    let before = std::fs::read(home.path()).unwrap();
    let db = builder.open(home.path()).unwrap();
    assert!(matches!(db.write(|_| Ok(())), Err(Error::ReadOnly)));
    assert_eq!(read(&db, "PRAGMA journal_mode"), "delete");
    drop(db);
    assert_eq!(std::fs::read(home.path()).unwrap(), before);
}

#[test]
fn every_connection_is_set_up() {
    let home = Home::new(Mode::Wal);
    let attached = home.dir.path().join("it's.db").display().to_string();
    let builder = Database::builder()
        .on_connect(|it| it.create_scalar_function("seven", 0, FunctionFlags::empty(), |_| Ok(7)))
        .on_connect(move |it| it.execute("ATTACH ? AS aux", [&attached]).map(drop));
    let db = open(&home, builder, "CREATE TABLE aux.a AS SELECT seven() AS n");
    assert_eq!(read(&db, "SELECT n + seven() FROM a"), "14");
    assert_eq!(read(&db, "PRAGMA aux.journal_mode"), "wal");
}

#[test]
fn vacuum_runs_without_a_transaction_and_none_is_left_open() {
    with_each_database(SIMPLE, |db| {
        db.write_without_transaction(|it| it.execute_batch("VACUUM"))
            .unwrap();
        let sql = "BEGIN; INSERT INTO t VALUES (1, 1)";
        assert!(
            db.write_without_transaction(|it| it.execute_batch(sql))
                .is_err()
        );
        assert_eq!(read(&db, "SELECT count(*) FROM t"), "0");
    });
}

#[test]
fn a_given_watcher_hears_the_database_and_outlives_it() {
    let watcher = Watcher::new().unwrap();
    let heard = subscribe(&watcher, ["t"]);
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder().watcher(&watcher), SIMPLE);
    write(&db, "INSERT INTO t VALUES (1, 1)");
    drop(db);
    watcher.flush().unwrap();
    let heard: Vec<_> = heard.try_iter().map(|it| describe(&it)).collect();
    assert_eq!(heard, ["t!", "t+1"]);
}

#[test]
fn bad_files_and_settings_are_named() {
    let home = Home::new(Mode::Wal);
    std::fs::write(
        home.path(),
        "just some text, and enough of it to be read as a header",
    )
    .unwrap();
    let failure =
        |builder: rowwatch::DatabaseBuilder| builder.open(home.path()).unwrap_err().to_string();
    assert_eq!(failure(Database::builder()), "file is not a database");
    assert_eq!(
        failure(Database::builder().read_only(true)),
        "file is not a database"
    );
    assert!(failure(Database::builder().max_readers(0)).contains("max_readers"));
    assert!(failure(Database::builder().live_threads(0)).contains("live_threads"));
    assert!(failure(Database::builder().poll_interval(Duration::ZERO)).contains("poll_interval"));
}
