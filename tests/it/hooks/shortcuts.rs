//! What may happen to a statement that has run often enough to take the short way.

use std::time::Duration;

use rowwatch::rusqlite::{MAIN_DB, Result};

use crate::support::{Mode, NOTHING, Rig, SIMPLE};

const INSERT: &str = "INSERT INTO t(v) VALUES (NULL)";

fn cached(rig: &Rig, sql: &str) -> Result<usize> {
    rig.conn.prepare_cached(sql)?.execute([])
}

/// Runs a write three times, the last of them on the short way.
fn warm_up(rig: &Rig, sql: &str) {
    for _ in 0..3 {
        cached(rig, sql).unwrap();
    }
    assert_eq!(rig.heard().len(), 3);
}

#[test]
fn a_repeated_write_meets_a_schema_that_another_connection_has_changed() {
    const REPLACE: &str = "REPLACE INTO t(v) VALUES (1)";
    for mode in Mode::FILES {
        for [before, after] in [["", ""], ["BEGIN", "COMMIT"]] {
            let rig = Rig::new(mode, SIMPLE);
            warm_up(&rig, REPLACE);
            let change = "DELETE FROM t WHERE id > 1; CREATE UNIQUE INDEX one ON t(v)";
            rig.home.connect().execute_batch(change).unwrap();
            for rowid in 2..6 {
                rig.run(before);
                cached(&rig, REPLACE).unwrap();
                rig.run(after);
                assert_eq!(rig.heard(), [format!("t+{rowid} t!")]);
            }
        }
    }
}

#[test]
fn a_repeated_write_is_heard_without_the_update_hook() {
    for [before, after] in [["", ""], ["BEGIN", "COMMIT"]] {
        let mut rig = Rig::simple();
        warm_up(&rig, INSERT);
        let own_hook = |_, _: &str, _: &str, _| ();
        rig.conn.update_hook(Some(own_hook)).unwrap();
        rig.run(before);
        cached(&rig, INSERT).unwrap();
        rig.run(after);
        assert_eq!(rig.heard(), ["t!"]);
    }
}

#[test]
fn a_repeated_write_that_finds_the_file_locked_reports_nothing() {
    let rig = Rig::new(Mode::Wal, SIMPLE);
    warm_up(&rig, INSERT);
    rig.conn.busy_timeout(Duration::ZERO).unwrap();
    let other = rig.home.connect();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    cached(&rig, INSERT).unwrap_err();
    other.execute_batch("COMMIT").unwrap();
    assert_eq!(rig.heard(), NOTHING);
}

#[test]
fn a_repeated_write_is_heard_when_a_blob_handle_commits_it() {
    for mode in Mode::ALL {
        let rig = Rig::new(
            mode,
            &format!("{SIMPLE} INSERT INTO u VALUES (1, zeroblob(4))"),
        );
        warm_up(&rig, INSERT);
        let blob = rig.conn.blob_open(MAIN_DB, "u", "v", 1, false).unwrap();
        cached(&rig, INSERT).unwrap();
        assert_eq!(rig.heard(), NOTHING);
        blob.close().unwrap();
        assert_eq!(rig.heard(), ["t+4"]);
    }
}

#[test]
fn a_late_commit_is_published_before_a_shortcut_begins() {
    let schema = format!("{SIMPLE} CREATE TEMP TABLE s(v); INSERT INTO s VALUES (zeroblob(4))");
    for (next, expected) in [("BEGIN", &["temp.s+5"][..]), (INSERT, &["temp.s+5", "t+4"])] {
        let rig = Rig::new(Mode::Wal, &schema);
        for _ in 0..3 {
            cached(&rig, INSERT).unwrap();
            cached(&rig, "INSERT INTO s VALUES (2)").unwrap();
        }
        rig.heard();
        let blob = rig.conn.blob_open("temp", "s", "v", 1, false).unwrap();
        cached(&rig, "INSERT INTO s VALUES (2)").unwrap();
        blob.close().unwrap();
        cached(&rig, next).unwrap();
        assert_eq!(rig.heard(), expected);
    }
}

#[test]
fn a_write_at_the_address_of_a_finalized_one_is_not_taken_for_it() {
    let rig = Rig::simple();
    warm_up(&rig, INSERT);
    rig.conn.flush_prepared_statement_cache();
    cached(&rig, "INSERT INTO u(v) VALUES (NULL)").unwrap();
    assert_eq!(rig.heard(), ["u+1"]);
}

#[test]
fn a_repeated_write_that_fails_after_a_row_takes_it_back() {
    const PAIR: &str = "INSERT INTO t(v) VALUES (1), (2)";
    let schema = "CREATE TABLE t(id INTEGER PRIMARY KEY CHECK (id < 10), v)";
    let rig = Rig::new(Mode::Memory, schema);
    warm_up(&rig, PAIR);
    rig.run("BEGIN");
    cached(&rig, PAIR).unwrap();
    cached(&rig, PAIR).unwrap_err();
    rig.run("COMMIT");
    assert_eq!(rig.heard(), ["t+7 t+8"]);
}

#[test]
fn more_repeated_writes_than_are_remembered_name_their_own_tables() {
    let tables = || (0..20).map(|number| format!("t{number}"));
    let schema: String = tables()
        .map(|it| format!("CREATE TABLE {it}(v);"))
        .collect();
    let rig = Rig::new(Mode::Memory, &schema);
    rig.conn.set_prepared_statement_cache_capacity(32);
    for round in 0..5 {
        rig.run("BEGIN");
        let mut expected = Vec::new();
        for rowid in [2 * round + 1, 2 * round + 2] {
            // Each transaction begins with another table, so the tables change their slots.
            for table in tables().cycle().skip(3 * round).take(20) {
                cached(&rig, &format!("INSERT INTO {table} VALUES (0)")).unwrap();
                expected.push(format!("{table}+{rowid}"));
            }
        }
        rig.run("COMMIT");
        assert_eq!(rig.heard(), [expected.join(" ")]);
    }
}
