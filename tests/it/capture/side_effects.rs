//! A watched connection behaves as an unwatched one, whatever SQL watching runs on it.

use std::cell::Cell;
use std::time::Duration;

use rowwatch::rusqlite::Connection;

use crate::support::{Home, Mode, Rig};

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
