//! A watched connection behaves as an unwatched one, whatever SQL watching runs on it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use rowwatch::rusqlite::functions::FunctionFlags;
use rowwatch::rusqlite::{Connection, ErrorCode};

use crate::support::{Home, Mode, Rig, add_exec_functions, select};

thread_local! {
    static BUSY_CALLS: Cell<usize> = const { Cell::new(0) };
}

/// Attaches a file with a rollback journal, and gives another connection to it.
fn attach_aux(conn: &Connection, home: &Home) -> Connection {
    let path = home.dir.path().join("aux.db");
    conn.execute("ATTACH ? AS aux", [path.to_str()]).unwrap();
    conn.execute_batch("CREATE TABLE aux.a(x)").unwrap();
    Connection::open(path).unwrap()
}

const BROKEN_VIEW: &str = "
    CREATE VIRTUAL TABLE f USING fts5(x);
    CREATE VIEW old AS SELECT * FROM gone;
    CREATE TABLE notes(x);
    CREATE TABLE f_notes(x);";

#[test]
fn a_broken_view_and_a_stale_attachment_do_no_harm_to_a_temporary_trigger() {
    for (mode, begin) in Mode::ALL.map(|it| [(it, ""), (it, "BEGIN")]).concat() {
        let rig = Rig::new(mode, BROKEN_VIEW);
        let other = attach_aux(&rig.conn, &rig.home);
        rig.run(
            "CREATE TEMP TABLE undo(x TEXT) STRICT;
             CREATE TEMP TRIGGER g AFTER INSERT ON notes BEGIN
                 INSERT INTO f VALUES (new.x);
                 INSERT INTO f_notes VALUES (new.x);
                 INSERT INTO undo VALUES (new.x);
             END",
        );
        rig.heard();
        other.execute_batch("CREATE TABLE b(x)").unwrap();
        rig.run(&format!("{begin}; INSERT INTO notes VALUES ('a')"));
        let _ = rig.conn.execute_batch("COMMIT");
        assert_eq!(rig.heard(), ["notes+1 f! f_notes+1 temp.undo+1"]);
    }
}

#[test]
fn a_write_never_waits_for_a_database_that_it_leaves_alone() {
    for mode in Mode::ALL {
        let mut rig = Rig::new(mode, BROKEN_VIEW);
        let other = attach_aux(&rig.conn, &rig.home);
        rig.heard();
        let count = |_| BUSY_CALLS.replace(BUSY_CALLS.get() + 1) == usize::MAX;
        rig.conn.busy_handler(Some(count)).unwrap();
        other.execute_batch("BEGIN EXCLUSIVE").unwrap();
        rig.run("INSERT INTO f VALUES ('a'); INSERT INTO f_notes VALUES (1) RETURNING x");
        assert_eq!(BUSY_CALLS.get(), 0);
        assert_eq!(rig.heard(), ["f!", "f_notes+1"]);
    }
}

#[test]
fn reading_the_schema_leaves_the_busy_timeout_as_it_was() {
    let rig = Rig::new(Mode::Journal, "CREATE TABLE t(x)");
    rig.conn.busy_timeout(Duration::from_millis(1234)).unwrap();
    rig.run("INSERT INTO t VALUES (1)");
    let timeout = (rig.conn).pragma_query_value(None, "busy_timeout", |row| row.get(0));
    assert_eq!(timeout, Ok(1234));
}

const THREE_ROWS: &str = "INSERT INTO three VALUES (1), (2), (3)";

/// Each has `INSERT INTO t(id) VALUES (NULL)` store `changes()` in `seen`.
const READERS_OF_CHANGES: [&str; 6] = [
    "CREATE TRIGGER g BEFORE INSERT ON t BEGIN INSERT INTO seen VALUES (changes()); END",
    "CREATE TEMP TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO seen VALUES (\"Changes\"()); END",
    "CREATE VIEW w AS SELECT changes();
     CREATE TRIGGER g BEFORE INSERT ON t BEGIN INSERT INTO seen SELECT * FROM w; END",
    "DROP TABLE t; CREATE TABLE t(id INTEGER PRIMARY KEY, n DEFAULT (changes()));
     CREATE TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO seen VALUES (new.n); END",
    "DROP TABLE t; CREATE TABLE t(id INTEGER PRIMARY KEY CHECK (changes() = 3));
     CREATE TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO seen VALUES (3); END",
    "CREATE TRIGGER g BEFORE INSERT ON t BEGIN SELECT exec('INSERT INTO seen VALUES (changes())'); END",
];

const COUNTED: &str =
    "CREATE TABLE t(id INTEGER PRIMARY KEY); CREATE TABLE three(n); CREATE TABLE seen(n)";

#[test]
fn a_write_sees_the_count_of_the_statement_before_it() {
    for reader in READERS_OF_CHANGES {
        for (tail, is_elsewhere) in [("", false), ("RETURNING id", false), ("RETURNING id", true)] {
            let rig = Rig::new(Mode::Wal, COUNTED);
            add_exec_functions(&rig.conn);
            let insert = || {
                let sql = format!("INSERT INTO t(id) VALUES (NULL) {tail}");
                rig.conn.prepare_cached(&sql)?.raw_query().next().map(drop)
            };
            rig.run(THREE_ROWS);
            insert().unwrap();
            match is_elsewhere && !reader.contains("TEMP") {
                true => rig.home.connect().execute_batch(reader).unwrap(),
                false => rig.run(reader),
            }
            for _ in 0..2 {
                rig.run(THREE_ROWS);
                rig.heard();
                insert().unwrap();
                assert!(rig.heard()[0].contains("t+"), "{reader} {tail}");
            }
            let seen = select(&rig.conn, "SELECT n FROM seen").unwrap();
            assert_eq!(seen, "3 3", "{reader} {tail} {is_elsewhere}");
        }
    }
}

#[test]
fn a_restarted_write_sees_the_count_too() {
    let rig = Rig::new(Mode::Wal, COUNTED);
    let insert = "INSERT INTO t VALUES (NULL) RETURNING id";
    rig.run(&format!("{insert}; {THREE_ROWS}"));
    rig.home
        .connect()
        .execute_batch(READERS_OF_CHANGES[0])
        .unwrap();
    rig.run(insert);
    assert_eq!(select(&rig.conn, "SELECT n FROM seen").unwrap(), "3");
    assert_eq!(rig.heard().last().unwrap(), "seen+1 t+2");
}

#[test]
fn a_write_that_reads_the_count_is_heard_at_once_under_an_interrupt() {
    let mut rig = Rig::new(Mode::Wal, COUNTED);
    let flags = FunctionFlags::SQLITE_UTF8;
    (rig.conn
        .create_scalar_function("seven", 0, flags, |_| Ok(7)))
    .unwrap();
    rig.run(&format!("INSERT INTO t VALUES (seven() - 1); {THREE_ROWS}"));
    rig.heard();
    let handle = rig.conn.get_interrupt_handle();
    let interrupt = |_: &rowwatch::rusqlite::Row<'_>| {
        handle.interrupt();
        Ok(())
    };
    let insert = "INSERT INTO t VALUES (seven()) RETURNING id";
    rig.conn.query_row(insert, [], interrupt).unwrap();
    assert_eq!(rig.heard(), ["t+7"]);
    assert_eq!(rig.conn.changes(), 1);
    assert!(rig.watcher.unwatch(&mut rig.conn));
    assert_eq!(select(&rig.conn, "SELECT id FROM t").unwrap(), "6 7");
}

const SCRIPT: [&str; 8] = [
    "INSERT INTO t VALUES (1) RETURNING id",
    "CREATE TABLE more(k UNIQUE)",
    "BEGIN",
    "INSERT INTO more VALUES (1)",
    "INSERT INTO more VALUES (2), (1)",
    "COMMIT",
    "UPDATE t SET id = 2",
    "DELETE FROM three",
];

#[test]
fn a_single_request_to_cancel_always_reaches_the_program() {
    for cancel_at in 1.. {
        let mut rig = Rig::new(Mode::Memory, COUNTED);
        let countdown = Arc::new(AtomicI64::new(cancel_at));
        let handler = Arc::clone(&countdown);
        let handler = move || handler.fetch_sub(1, Ordering::Relaxed) == 1;
        rig.conn.progress_handler(1, Some(handler)).unwrap();
        let mut outcomes = SCRIPT
            .map(|sql| rig.conn.execute_batch(sql))
            .into_iter()
            .collect::<Vec<_>>();
        if countdown.swap(0, Ordering::Relaxed) > 0 {
            return assert!(cancel_at > 100);
        }
        outcomes.push(rig.conn.execute_batch("SELECT 1"));
        let codes = outcomes
            .iter()
            .filter_map(|it| it.as_ref().err()?.sqlite_error_code());
        let cancelled = codes.filter(|&it| it == ErrorCode::OperationInterrupted);
        assert_eq!(cancelled.count(), 1, "at {cancel_at}: {outcomes:?}");
    }
}

#[test]
fn a_deadline_that_passes_after_the_last_row_cancels_no_later_statement() {
    let mut rig = Rig::new(Mode::Memory, COUNTED);
    let is_late = Arc::new(AtomicBool::new(false));
    let handler = Arc::clone(&is_late);
    let handler = move || handler.load(Ordering::Relaxed);
    rig.conn.progress_handler(1, Some(handler)).unwrap();
    rig.run("BEGIN");
    let pass = |_: &rowwatch::rusqlite::Row<'_>| Ok(is_late.swap(true, Ordering::Relaxed));
    rig.conn.query_row(SCRIPT[0], [], pass).unwrap();
    is_late.store(false, Ordering::Relaxed);
    rig.run("COMMIT");
    assert_eq!(rig.heard(), ["t+1 t!"]);
}
