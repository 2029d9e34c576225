//! Watching and unwatching, and the ways in which programs hold connections and statements.

use std::io::Write;
use std::sync::Arc;
use std::thread;

use rowwatch::rusqlite::backup::Backup;
use rowwatch::rusqlite::{self, Connection, MAIN_DB};
use rowwatch::{ChainedHooks, Error, Op, Table, Watcher};

use crate::support::{Home, Mode, NOTHING, Rig, SIMPLE, subscribe};

#[test]
fn rusqlite_transactions_and_savepoints() {
    for mode in Mode::ALL {
        let mut rig = Rig::new(mode, SIMPLE);
        let mut tx = rig.conn.transaction().unwrap();
        tx.execute("INSERT INTO t VALUES (1, 0)", []).unwrap();
        let dropped = tx.savepoint().unwrap();
        dropped.execute("INSERT INTO t VALUES (2, 0)", []).unwrap();
        drop(dropped);
        let kept = tx.savepoint().unwrap();
        kept.execute("INSERT INTO u VALUES (3, 0)", []).unwrap();
        kept.commit().unwrap();
        tx.commit().unwrap();
        let dropped = rig.conn.transaction().unwrap();
        dropped.execute("DELETE FROM t", []).unwrap();
        drop(dropped);
        assert_eq!(rig.heard(), ["t+1 u+3"]);
    }
}

#[test]
fn statements_cached_before_watching_are_heard() {
    let mut conn = Connection::open_in_memory().unwrap();
    conn.execute_batch("CREATE TABLE kv(k PRIMARY KEY) WITHOUT ROWID")
        .unwrap();
    let insert = |conn: &Connection, key: i64| {
        let statement = conn.prepare_cached("INSERT INTO kv VALUES (?)");
        statement.unwrap().execute([key]).unwrap();
    };
    insert(&conn, 1);
    let rig = Rig::simple();
    rig.watcher.watch(&mut conn).unwrap();
    insert(&conn, 2);
    assert_eq!(rig.heard(), ["kv!"]);
}

#[test]
fn statements_run_in_another_order_than_they_were_compiled() {
    let rig = Rig::new(
        Mode::Memory,
        &format!("{SIMPLE} CREATE TABLE kv(k PRIMARY KEY) WITHOUT ROWID"),
    );
    let sql = [
        "INSERT INTO kv VALUES (1)",
        "UPDATE t SET id = 2",
        "INSERT INTO t VALUES (1, 0)",
    ];
    let statements = sql.map(|sql| rig.conn.prepare(sql).unwrap());
    for mut statement in statements.into_iter().rev() {
        drop(rig.conn.prepare("UPDATE u SET v = 1").unwrap());
        statement.execute([]).unwrap();
    }
    assert_eq!(rig.heard(), ["t+1", "t~2 t!", "kv!"]);
}

#[test]
fn writes_while_a_query_is_open_commit_one_by_one() {
    for mode in Mode::ALL {
        let rig = Rig::new(
            mode,
            &format!("{SIMPLE} INSERT INTO t VALUES (1, 0), (2, 0)"),
        );
        let mut select = rig.conn.prepare("SELECT id FROM t").unwrap();
        for id in select.query_map([], |row| row.get::<_, i64>(0)).unwrap() {
            let id = id.unwrap();
            rig.run(&format!("INSERT INTO u VALUES ({id}, 0)"));
            assert_eq!(rig.heard(), [format!("u+{id}")]);
        }
    }
}

#[test]
fn open_returning_statements_commit_when_the_last_one_ends() {
    for (mode, first_ends_first) in Mode::ALL
        .into_iter()
        .flat_map(|it| [(it, true), (it, false)])
    {
        let rig = Rig::new(mode, SIMPLE);
        let mut first = rig
            .conn
            .prepare("INSERT INTO t VALUES (1, 0), (2, 0) RETURNING id")
            .unwrap();
        let mut second = rig
            .conn
            .prepare("INSERT INTO u VALUES (1, 0) RETURNING id")
            .unwrap();
        let mut open = vec![first.raw_query(), second.raw_query()];
        open.iter_mut()
            .for_each(|rows| assert!(rows.next().unwrap().is_some()));
        rig.run("INSERT INTO u VALUES (2, 0)");
        rig.conn
            .execute("INSERT INTO u VALUES (3, 0), (2, 0)", [])
            .unwrap_err();
        drop(open.remove(usize::from(!first_ends_first)));
        assert_eq!(rig.heard(), NOTHING);
        open.clear();
        assert_eq!(rig.heard(), ["t+1 t+2 u+1 u+2"]);
    }
}

#[test]
fn a_commit_made_by_closing_a_blob_is_heard() {
    for mode in Mode::ALL {
        let rig = Rig::new(
            mode,
            &format!("{SIMPLE} INSERT INTO t VALUES (1, zeroblob(4))"),
        );
        let blob = rig.conn.blob_open(MAIN_DB, "t", "v", 1, false).unwrap();
        assert_eq!(rig.conn.execute("INSERT INTO u VALUES (1, 0)", []), Ok(1));
        assert_eq!(rig.heard(), NOTHING);
        blob.close().unwrap();
        assert_eq!(rig.heard(), ["u+1"]);
    }
}

#[test]
fn a_blob_outside_main_delays_its_commit_but_holds_up_no_other() {
    let schema = "CREATE TEMP TABLE s(v); INSERT INTO s VALUES (zeroblob(4))";
    let rig = Rig::new(Mode::Wal, &format!("{SIMPLE} {schema}"));
    let blob = rig.conn.blob_open("temp", "s", "v", 1, false).unwrap();
    rig.run("INSERT INTO s VALUES (2)");
    blob.close().unwrap();
    rig.another_watched()
        .execute("INSERT INTO t VALUES (1, 0)", [])
        .unwrap();
    assert_eq!(rig.heard(), ["t+1"]);
    rig.run("SELECT 1");
    assert_eq!(rig.heard(), ["temp.s+2"]);
}

#[test]
fn invalidate_is_the_remedy_for_blob_io_and_restored_backups() {
    let mut rig = Rig::new(
        Mode::Wal,
        &format!("{SIMPLE} INSERT INTO t VALUES (1, zeroblob(4))"),
    );
    let one_row = subscribe(&rig.watcher, [Table::new("T").rows([1])]);
    let elsewhere = subscribe(&rig.watcher, [Table::new("u").in_database("aux")]);
    let mut blob = rig.conn.blob_open(MAIN_DB, "t", "v", 1, false).unwrap();
    blob.write_all(b"new!").unwrap();
    drop(blob);
    assert_eq!(rig.heard(), NOTHING);
    rig.watcher.invalidate("t").unwrap();
    assert_eq!(rig.heard(), ["t!"]);
    assert_eq!(rig.heard_by(&one_row), ["t!"]);

    let backup = Connection::open_in_memory().unwrap();
    backup
        .execute_batch("CREATE TABLE t(id INTEGER PRIMARY KEY, v UNIQUE)")
        .unwrap();
    Backup::new(&backup, &mut rig.conn)
        .unwrap()
        .step(-1)
        .unwrap();
    assert_eq!(rig.heard(), NOTHING);
    rig.watcher
        .invalidate(Table::all().in_database("main"))
        .unwrap();
    assert_eq!(rig.heard_by(&one_row), ["T!"]);
    assert_eq!(rig.heard_by(&elsewhere), NOTHING);
    let everything = rig.all.try_recv().unwrap().unwrap();
    assert!(
        everything
            .updates()
            .any(|it| (it.op(), it.table()) == (Op::Invalidate, ""))
    );

    // The restored schema is noticed.
    rig.run("REPLACE INTO t VALUES (1, 0)");
    assert_eq!(rig.heard(), ["t+1 t!"]);
}

#[test]
fn two_connections_on_one_thread_never_mix() {
    let rig = Rig::simple();
    let other = rig.another_watched();
    rig.run("BEGIN; INSERT INTO t VALUES (1, 0)");
    other
        .execute_batch("CREATE TABLE o(v); BEGIN; INSERT INTO o VALUES (0)")
        .unwrap();
    rig.run("INSERT INTO t VALUES (2, 0)");
    other
        .execute_batch("ROLLBACK; INSERT INTO o(rowid) VALUES (7)")
        .unwrap();
    rig.run("COMMIT");
    assert_eq!(rig.heard(), ["o!", "o+7", "t+1 t+2"]);
}

#[test]
fn a_connection_moves_between_threads_in_mid_transaction() {
    let rig = Rig::new(Mode::Wal, SIMPLE);
    let mut conn = rig.another_watched();
    for sql in [
        "BEGIN; INSERT INTO t VALUES (1, 0)",
        "INSERT INTO t VALUES (2, 0)",
        "COMMIT",
    ] {
        conn = thread::spawn(move || conn.execute_batch(sql).map(|()| conn))
            .join()
            .unwrap()
            .unwrap();
    }
    assert_eq!(rig.heard(), ["t+1 t+2"]);
}

#[test]
fn every_connection_of_an_r2d2_pool_is_heard() {
    struct Manager(Home, Watcher);
    impl r2d2::ManageConnection for Manager {
        type Connection = Connection;
        type Error = Error;
        fn connect(&self) -> Result<Connection, Error> {
            let mut conn = self.0.connect();
            self.1.watch(&mut conn)?;
            Ok(conn)
        }
        fn is_valid(&self, conn: &mut Connection) -> Result<(), Error> {
            Ok(conn.execute_batch("SELECT 1")?)
        }
        fn has_broken(&self, _: &mut Connection) -> bool {
            false
        }
    }
    let (rig, home) = (Rig::simple(), Home::new(Mode::Wal));
    home.connect().execute_batch(SIMPLE).unwrap();
    let pool = r2d2::Pool::builder()
        .max_size(3)
        .build(Manager(home, rig.watcher.clone()))
        .unwrap();
    thread::scope(|scope| {
        for _ in 0..60 {
            scope.spawn(|| {
                pool.get()
                    .unwrap()
                    .execute("INSERT INTO t(v) VALUES (0)", [])
                    .unwrap()
            });
        }
    });
    assert_eq!(
        rig.heard(),
        (1..=60).map(|id| format!("t+{id}")).collect::<Vec<_>>()
    );
}

#[test]
fn watching_twice_is_harmless_and_a_second_watcher_is_refused() {
    let mut rig = Rig::simple();
    rig.run("BEGIN; INSERT INTO t VALUES (1, 0)");
    rig.watcher.clone().watch(&mut rig.conn).unwrap();
    let second = Watcher::new().unwrap();
    assert!(matches!(
        second.watch(&mut rig.conn),
        Err(Error::AlreadyWatched)
    ));
    assert!(!second.unwatch(&mut rig.conn));
    rig.run("COMMIT");
    assert_eq!(rig.heard(), ["t+1"]);

    rig.watcher.shutdown();
    second.watch(&mut rig.conn).unwrap();
    let all = subscribe(&second, ["t"]);
    rig.run("INSERT INTO t VALUES (2, 0) RETURNING id");
    assert_eq!(
        all.recv().unwrap().updates().next().unwrap().rowid(),
        Some(2)
    );
}

#[test]
fn watching_in_mid_transaction_is_refused() {
    let rig = Rig::new(Mode::Wal, SIMPLE);
    let mut conn = rig.home.connect();
    conn.execute_batch("BEGIN; INSERT INTO t VALUES (1, 0)")
        .unwrap();
    assert!(matches!(
        rig.watcher.watch(&mut conn),
        Err(Error::InTransaction)
    ));
    conn.execute_batch("COMMIT").unwrap();
    assert_eq!(rig.heard(), NOTHING);
}

#[test]
fn unwatching_and_closing_free_everything() {
    let mut rig = Rig::simple();
    let token = Arc::new(());
    let hooks = || {
        let token = Arc::clone(&token);
        ChainedHooks::new().trace(move |_| assert!(Arc::strong_count(&token) > 1))
    };
    let modules = |conn: &Connection| -> rusqlite::Result<i64> {
        conn.query_row(
            "SELECT count(*) FROM pragma_module_list WHERE name LIKE 'rowwatch%'",
            [],
            |row| row.get(0),
        )
    };
    rig.watcher.watch_with(&mut rig.conn, hooks()).unwrap();
    rig.run("INSERT INTO t VALUES (1, 0) RETURNING id; BEGIN; INSERT INTO t VALUES (2, 0)");
    assert_eq!(modules(&rig.conn), Ok(1));
    assert!(rig.watcher.unwatch(&mut rig.conn));
    assert!(!rig.watcher.unwatch(&mut rig.conn));
    assert_eq!((Arc::strong_count(&token), modules(&rig.conn)), (1, Ok(0)));
    rig.run("COMMIT; INSERT INTO t VALUES (3, 0) RETURNING id");
    assert_eq!(rig.heard(), ["t+1"]);

    rig.watcher.watch_with(&mut rig.conn, hooks()).unwrap();
    rig.run("INSERT INTO t VALUES (4, 0) RETURNING id; BEGIN; INSERT INTO t VALUES (5, 0)");
    let conn = std::mem::replace(&mut rig.conn, rig.home.connect());
    conn.close().unwrap();
    assert_eq!(Arc::strong_count(&token), 1);
    assert_eq!(rig.heard(), ["t+4"]);
}

#[test]
fn other_drivers_record_on_a_buffer_of_their_thread_and_watcher() {
    let (rig, other) = (Rig::simple(), Rig::simple());
    let watcher = &rig.watcher;
    watcher.record(Op::Insert, "main", "t", 1).unwrap();
    other.watcher.record(Op::Insert, "main", "t", 9).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            watcher.record(Op::Delete, "aux", "u", 2).unwrap();
            watcher.notify_committed(true).unwrap();
        });
    });
    watcher.record(Op::Update, "main", "kv", None).unwrap();
    assert_eq!(rig.heard(), ["aux.u-2"]);
    watcher.notify_committed(true).unwrap();
    watcher.notify_committed(true).unwrap();
    assert_eq!(rig.heard(), ["t+1 kv!"]);

    other.watcher.notify_committed(false).unwrap();
    other.watcher.notify_committed(true).unwrap();
    assert_eq!(other.heard(), NOTHING);
    let init = watcher.record(Op::Init, "main", "t", 1);
    assert!(matches!(
        init,
        Err(Error::InvalidArgument { name: "op", .. })
    ));
}

/// `.ci/run` links older libraries in turn, and says which it means to.
#[test]
fn the_library_is_the_one_that_was_asked_for() {
    match std::env::var("ROWWATCH_SQLITE") {
        Ok(wanted) => assert_eq!(rusqlite::version(), wanted),
        Err(_) => assert!(rusqlite::version_number() >= 3_045_003),
    }
}

#[test]
#[allow(unsafe_code)]
fn a_connection_that_another_copy_of_the_crate_watches_is_refused() {
    use rowwatch::rusqlite::ffi;
    use std::ffi::CStr;
    use std::ptr::{dangling_mut, null_mut};

    // SAFETY: the connection is open, and SQLite only stores the pointer.
    let set = |conn: &Connection, name: &CStr, data| unsafe {
        ffi::sqlite3_set_clientdata(conn.handle(), name.as_ptr(), data, None);
    };
    // SAFETY: the connection is open.
    let is_set = |conn: &Connection, name: &CStr| unsafe {
        !ffi::sqlite3_get_clientdata(conn.handle(), name.as_ptr()).is_null()
    };
    let (marker, released) = (c"rowwatch", c"rowwatch 0.1.0");
    let watcher = Watcher::new().unwrap();
    for name in [marker, released] {
        let mut conn = Connection::open_in_memory().unwrap();
        // Reading through this pointer would crash.
        set(&conn, name, dangling_mut());
        assert!(matches!(
            watcher.watch(&mut conn),
            Err(Error::AlreadyWatched)
        ));
        watcher.unwatch(&mut conn);
        assert!(is_set(&conn, name));

        set(&conn, name, null_mut());
        watcher.watch(&mut conn).unwrap();
        // A released copy would take anything under its name for its own state.
        assert!(is_set(&conn, marker) && !is_set(&conn, released));
        watcher.unwatch(&mut conn);
        assert!(!is_set(&conn, marker));
    }
}
