//! What the builder gives to each connection.

use std::sync::{Arc, Mutex};

use rowwatch::rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rowwatch::rusqlite::{Connection, ffi};
use rowwatch::{ChainedHooks, Database, Error, Hook, Trace, Watcher};

use crate::support::*;

const USERS: &str = "CREATE TABLE users(name, password); INSERT INTO users VALUES ('a', 'secret')";

/// Also denies what the database itself must run.
fn hide_passwords(request: AuthContext<'_>) -> Authorization {
    match request.action {
        AuthAction::Read {
            column_name: "password",
            ..
        }
        | AuthAction::Pragma { .. }
        | AuthAction::Transaction { .. } => Authorization::Deny,
        _ => Authorization::Allow,
    }
}

#[test]
fn an_authorizer_holds_on_every_connection() {
    let watcher = Watcher::new().unwrap();
    let through_watch_with = Database::builder()
        .watcher(&watcher)
        .on_connect(move |conn| {
            Ok(watcher.watch_with(conn, ChainedHooks::new().authorizer(hide_passwords))?)
        });
    for builder in [
        Database::builder().authorizer(hide_passwords),
        through_watch_with,
    ] {
        for mode in [Mode::Wal, Mode::Memory] {
            let home = Home::new(mode);
            let db = open(&home, builder.clone(), USERS);
            let sql = "SELECT password FROM users";
            let outcomes = [
                db.read(|tx| select(tx, sql)),
                db.write(|tx| select(tx, sql)),
                db.write_without_transaction(|conn| select(conn, sql)),
                db.live(move |tx| select(tx, sql)).unwrap().recv(),
            ];
            for outcome in outcomes {
                let denial = outcome.unwrap_err().to_string();
                assert_eq!(denial, "access to users.password is prohibited");
            }
            let names = db.live(|tx| select(tx, "SELECT name FROM users")).unwrap();
            assert_eq!(names.recv().unwrap(), "a");
            write(&db, "UPDATE users SET name = 'b'");
            assert_eq!(names.recv().unwrap(), "b");
        }
    }
}

#[test]
fn a_trace_callback_hears_the_closures_of_every_connection_and_nothing_of_ours() {
    let lines = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&lines);
    let builder = Database::builder().trace(move |event| {
        heard.lock().unwrap().push(match event {
            Trace::Started { sql, .. } => format!("> {sql}"),
            Trace::Finished { sql, .. } => format!("< {sql}"),
            _ => unreachable!(),
        });
        panic!("a panic does no harm");
    });
    let home = Home::new(Mode::Wal);
    let script = ["CREATE TABLE t(a)", "SELECT 1", "SELECT a FROM t"];
    let db = open(&home, builder, script[0]);
    read(&db, script[1]);
    let live = db.live(move |tx| select(tx, script[2])).unwrap();
    live.recv().unwrap();
    let expected = script.map(|sql| [format!("> {sql}"), format!("< {sql}")]);
    assert_eq!(*lines.lock().unwrap(), expected.concat());
}

#[test]
fn an_authorizer_that_a_step_sets_on_the_readers_alone_is_refused() {
    let builder = Database::builder().on_connect(|conn| match conn.is_readonly("main")? {
        true => conn.authorizer(Some(hide_passwords)),
        false => Ok(()),
    });
    let home = Home::new(Mode::Wal);
    let refused = builder.open(home.path());
    assert_eq!(
        matches!(refused, Err(Error::HookInUse(Hook::Authorizer))),
        crate::support::rusqlite_shows_callbacks()
    );
}

#[test]
#[allow(unsafe_code)]
fn nothing_depends_on_what_a_connection_can_turn_off() {
    /// `SQLITE_DBCONFIG_ENABLE_COMMENTS`, which SQLite has had since 3.49.
    const COMMENTS: i32 = 1022;
    let builder = Database::builder().on_connect(|conn| {
        for option in [
            COMMENTS,
            ffi::SQLITE_DBCONFIG_DQS_DML,
            ffi::SQLITE_DBCONFIG_DQS_DDL,
            ffi::SQLITE_DBCONFIG_TRUSTED_SCHEMA,
            ffi::SQLITE_DBCONFIG_ENABLE_VIEW,
        ] {
            // SAFETY: the connection is open, and each option takes an int and a place for one.
            unsafe {
                ffi::sqlite3_db_config(conn.handle(), option, 0, std::ptr::null_mut::<i32>())
            };
        }
        Ok(())
    });
    let home = Home::new(Mode::Wal);
    let db = open(&home, builder, SIMPLE);
    let refuses_comments = db.read(|tx| select(tx, "SELECT 1 -- one")).is_err();
    assert_eq!(
        refuses_comments,
        rowwatch::rusqlite::version_number() >= 3_049_000
    );
    let live = db.live(|tx| select(tx, "SELECT count(*) FROM t")).unwrap();
    assert_eq!(live.recv().unwrap(), "0");
    #[cfg(feature = "journal")]
    rowwatch::journal::Journal::open(&db)
        .unwrap()
        .track("t")
        .unwrap();
    let heard = subscribe(db.watcher(), ["t"]);
    write(&db, "INSERT INTO t VALUES (1, 1)");
    assert_eq!(describe(&heard.recv().unwrap()), "t+1");
    db.flush().unwrap();
    assert_eq!(live.recv().unwrap(), "1");
}

#[test]
fn every_connection_gets_the_parameters_of_a_uri() {
    let home = Home::new(Mode::Wal);
    let folder = home.dir.path().display();
    let uri = format!("file:{folder}/a%3F%25 b.db?vfs=unix-excl&mode=rwc&cache=shared#x?vfs=none");
    let db = Database::open(uri).unwrap();
    write(&db, "CREATE TABLE t(v); INSERT INTO t VALUES (1)");
    db.write(|tx| {
        tx.execute("INSERT INTO t VALUES (2)", [])?;
        let beside = std::thread::scope(|it| it.spawn(|| read(&db, "SELECT v FROM t")).join());
        assert_eq!(beside.unwrap(), "1");
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(db.read(vfs_name).unwrap(), "unix-excl");
    drop(db);

    // An immutable file is read without any lock.
    let path = home.dir.path().join("a?% b.db");
    let holder = Connection::open(path).unwrap();
    let lock = "PRAGMA journal_mode = DELETE; BEGIN EXCLUSIVE";
    holder.execute_batch(lock).unwrap();
    let builder = Database::builder().busy_timeout(std::time::Duration::ZERO);
    let db = builder.open(format!("file:{folder}/a%3F%25 b.db?immutable=1"));
    assert_eq!(read(&db.unwrap(), "SELECT v FROM t"), "1 2");
}

#[allow(unsafe_code)]
fn vfs_name(tx: &rowwatch::Transaction<'_>) -> rowwatch::Result<String> {
    let mut vfs: *mut ffi::sqlite3_vfs = std::ptr::null_mut();
    // SAFETY: the connection is open, and this control gives its VFS, which has a name.
    let name = unsafe {
        let (control, out) = (ffi::SQLITE_FCNTL_VFS_POINTER, (&raw mut vfs).cast());
        ffi::sqlite3_file_control(tx.handle(), c"main".as_ptr(), control, out);
        std::ffi::CStr::from_ptr((*vfs).zName)
    };
    Ok(name.to_string_lossy().into_owned())
}

#[test]
fn a_uri_of_a_shared_database_in_memory_opens_that_database() {
    for uri in [
        "file:set-up?mode=memory&cache=shared",
        "file:/set-up?vfs=memdb",
    ] {
        let first = Connection::open(uri).unwrap();
        first.execute_batch("CREATE TABLE t AS SELECT 1").unwrap();
        let db = Database::open(uri).unwrap();
        write(&db, "INSERT INTO t VALUES (2)");
        assert_eq!(read(&db, "SELECT * FROM t"), "1 2");
        assert_eq!(select(&first, "SELECT * FROM t").unwrap(), "1 2");
    }
    for uri in [
        "file:set-up?mode=memory",
        "file::memory:",
        "file:set-up?vfs=memdb",
        "",
    ] {
        let [one, other] = [(); 2].map(|()| Database::open(uri).unwrap());
        write(&one, "CREATE TABLE t AS SELECT 1");
        write(&other, "CREATE TABLE t AS SELECT 2");
        assert_eq!(read(&one, "SELECT * FROM t"), "1");
    }
}

#[test]
fn a_step_that_writes_belongs_to_the_writer_and_is_named_if_it_is_given_to_all() {
    const OPTIMIZE: &str = "PRAGMA optimize = 0x10002";
    let schema = "CREATE TABLE t(v); CREATE INDEX i ON t(v); INSERT INTO t VALUES (1), (2)";
    let on_a_second_reader = |builder| {
        let home = Home::new(Mode::Wal);
        let db = open(&home, builder, schema);
        let second = || db.read(|tx| select(tx, "SELECT count(*) FROM t"));
        db.read(|_| std::thread::scope(|it| it.spawn(second).join().unwrap()))
    };
    let for_the_writer = Database::builder().on_connect_writer(|it| it.execute_batch(OPTIMIZE));
    assert_eq!(on_a_second_reader(for_the_writer).unwrap(), "2");

    let for_all = Database::builder().on_connect(|it| it.execute_batch(OPTIMIZE));
    let place = format!("added at {}:{}:", file!(), line!() - 1);
    let error = on_a_second_reader(for_all).unwrap_err().to_string();
    for part in [&*place, "on a reader", "readonly", "on_connect_writer"] {
        assert!(error.contains(part), "{error}");
    }
}
