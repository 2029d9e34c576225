//! Busy commits, full disks, interrupts, and schemas that change behind a connection's back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use rowwatch::Table;
use rowwatch::rusqlite::{Connection, ErrorCode, Result, Row};

use crate::support::add_exec_functions;
use crate::support::{Home, Mode, NOTHING, PATIENCE, Rig, SIMPLE, subscribe};

fn code<T>(result: Result<T>) -> Option<ErrorCode> {
    result.err()?.sqlite_error_code()
}

fn reader_that_blocks_commits(rig: &Rig) -> Connection {
    rig.conn.busy_timeout(Duration::ZERO).unwrap();
    let reader = rig.home.connect();
    reader
        .execute_batch("BEGIN; SELECT count(*) FROM t")
        .unwrap();
    reader
}

#[test]
fn a_busy_commit_is_heard_when_it_finally_succeeds() {
    let rig = Rig::new(Mode::Journal, SIMPLE);
    let reader = reader_that_blocks_commits(&rig);
    rig.run("BEGIN; INSERT INTO t VALUES (1, 0); SAVEPOINT a; INSERT INTO t VALUES (2, 0)");
    assert_eq!(
        code(rig.conn.execute_batch("COMMIT")),
        Some(ErrorCode::DatabaseBusy)
    );
    assert_eq!(rig.heard(), NOTHING);
    drop(reader);
    rig.run("ROLLBACK TO a; INSERT INTO t VALUES (3, 0); COMMIT");
    assert_eq!(rig.heard(), ["t+1 t+3"]);
}

#[test]
fn a_busy_autocommit_statement_is_never_heard() {
    let rig = Rig::new(Mode::Journal, SIMPLE);
    let reader = reader_that_blocks_commits(&rig);
    for sql in ["INSERT INTO t VALUES (1, 0)", "DROP TABLE u", "VACUUM"] {
        assert_eq!(
            code(rig.conn.execute(sql, [])),
            Some(ErrorCode::DatabaseBusy)
        );
    }
    // Its commit fails in the reset.
    let _ = rig
        .conn
        .query_row("INSERT INTO t VALUES (2, 0) RETURNING id", [], |_| Ok(()));
    drop(reader);
    rig.run("INSERT INTO t(v) VALUES (0)");
    assert_eq!(rig.heard(), ["t+1"]);
}

#[test]
fn a_statement_that_never_gets_the_lock_is_never_heard() {
    for mode in Mode::FILES {
        let rig = Rig::new(
            mode,
            &format!("{SIMPLE} CREATE TABLE kv(k PRIMARY KEY) WITHOUT ROWID"),
        );
        rig.conn.busy_timeout(Duration::ZERO).unwrap();
        rig.run("INSERT INTO t VALUES (1, 0); BEGIN");
        let holder = rig.home.connect();
        holder
            .execute_batch("BEGIN IMMEDIATE; INSERT INTO u VALUES (1, 0)")
            .unwrap();
        for sql in ["INSERT INTO kv VALUES (1)", "DROP TABLE kv"] {
            assert_eq!(
                code(rig.conn.execute(sql, [])),
                Some(ErrorCode::DatabaseBusy)
            );
        }
        holder.execute_batch("COMMIT").unwrap();
        rig.run("INSERT INTO t VALUES (2, 0); COMMIT");
        assert_eq!(rig.heard(), ["t+1", "t+2"]);
    }
}

#[test]
fn a_full_disk_names_only_what_survives() {
    for mode in Mode::ALL {
        let rig = Rig::new(mode, &format!("{SIMPLE} PRAGMA max_page_count=8"));
        let overfill = |sql| assert_eq!(code(rig.conn.execute(sql, [])), Some(ErrorCode::DiskFull));
        let many_rows = "INSERT INTO u VALUES (1, 0), (2, zeroblob(100000))";
        overfill(many_rows);
        assert_eq!(rig.heard(), NOTHING);

        // With a statement journal only the statement is lost.
        rig.run("BEGIN; INSERT INTO t VALUES (1, 0)");
        overfill(many_rows);
        rig.run("COMMIT");
        assert_eq!(rig.heard(), ["t+1"]);

        rig.run("BEGIN; INSERT INTO t VALUES (2, 0)");
        overfill("INSERT INTO u VALUES (2, zeroblob(100000))");
        assert!(rig.conn.is_autocommit());
        rig.run("INSERT INTO t VALUES (3, 0)");
        assert_eq!(rig.heard(), ["t+3"]);
    }
}

/// Interrupts at each instruction in turn, ours included, and compares with what is stored.
#[test]
fn an_interrupt_at_any_point_loses_nothing_and_invents_nothing() {
    let script = [
        "BEGIN",
        "INSERT INTO t VALUES (1, 0), (2, 0)",
        "SAVEPOINT a",
        "INSERT INTO t VALUES (3, 0)",
        "ROLLBACK TO a",
        "COMMIT",
        "INSERT INTO t VALUES (4, 0) RETURNING id",
        "INSERT INTO t VALUES (5, 0)",
    ];
    for interrupt_at in 1.. {
        let mut rig = Rig::simple();
        let countdown = Arc::new(AtomicI64::new(interrupt_at));
        let handler = Arc::clone(&countdown);
        let handler = move || handler.fetch_sub(1, Ordering::Relaxed) == 1;
        rig.conn.progress_handler(1, Some(handler)).unwrap();
        for sql in script {
            let _ = rig.conn.execute_batch(sql);
        }
        let was_interrupted = countdown.swap(0, Ordering::Relaxed) <= 0;
        let _ = rig.conn.execute_batch("COMMIT");
        let heard = rig.heard().join(" ");
        for id in 1..=5 {
            let is_stored = rig
                .conn
                .prepare("SELECT 1 FROM t WHERE id = ?")
                .unwrap()
                .exists([id])
                .unwrap();
            let is_named = heard.contains(&format!("t+{id}"));
            let is_right = is_named == is_stored || (is_stored && heard.contains('!'));
            assert!(is_right, "row {id}, interrupted at {interrupt_at}: {heard}");
        }
        if !was_interrupted {
            return assert!(interrupt_at > 50);
        }
    }
}

#[test]
fn a_schema_changed_by_another_connection_is_noticed() {
    // Each is a way for this connection to learn of the change.
    let ways = ["", "SELECT * FROM t", "SELECT * FROM missing"];
    for (mode, first) in Mode::FILES
        .into_iter()
        .flat_map(|mode| ways.map(|way| (mode, way)))
    {
        let rig = Rig::new(mode, SIMPLE);
        rig.run("REPLACE INTO t VALUES (1, 'a')");
        rig.home
            .connect()
            .execute_batch("CREATE UNIQUE INDEX i ON t(v)")
            .unwrap();
        let _ = rig.conn.execute_batch(first);
        rig.run("REPLACE INTO t VALUES (2, 'a')");
        assert_eq!(rig.heard(), ["t+1", "t+2 t!"], "{mode:?} {first}");
    }
}

#[test]
fn definitions_compiled_against_a_stale_schema_are_heard() {
    for mode in Mode::FILES {
        let rig = Rig::new(mode, SIMPLE);
        let other = rig.home.connect();
        other.execute_batch("CREATE TABLE late(v)").unwrap();
        rig.run("DROP TABLE IF EXISTS late");
        other.execute_batch("CREATE TABLE later(v)").unwrap();
        rig.run("CREATE VIRTUAL TABLE f USING fts5(v)");
        other.execute_batch("DROP TABLE later").unwrap();
        rig.run("ALTER TABLE f RENAME TO g");
        other.execute_batch("DROP TABLE u").unwrap();
        rig.run("VACUUM");
        assert_eq!(rig.heard(), ["late!", "f!", "f! g!", "g! t!"]);
    }
}

#[test]
fn checkpoints_are_those_of_an_unwatched_connection() {
    let (rig, twin_home) = (Rig::new(Mode::Wal, SIMPLE), Home::new(Mode::Wal));
    let twin = twin_home.connect();
    twin.execute_batch(SIMPLE).unwrap();
    for (sql, checkpoints) in [
        ("INSERT INTO t(v) VALUES (zeroblob(5000))", true),
        (
            "INSERT INTO t(v) VALUES (zeroblob(5000)) RETURNING id",
            false,
        ),
    ] {
        let [ours, theirs] = [(&rig.conn, &rig.home), (&twin, &twin_home)].map(|(conn, home)| {
            conn.execute_batch("PRAGMA wal_autocheckpoint=10").unwrap();
            (0..100).for_each(|_| conn.execute_batch(sql).unwrap());
            home.dir
                .path()
                .join("test.db-wal")
                .metadata()
                .unwrap()
                .len()
        });
        assert_eq!(ours, theirs);
        assert_eq!(ours < 100_000, checkpoints);
        assert_eq!(rig.heard().len(), 100);
    }
}

#[test]
fn returning_into_an_attached_database_leaves_the_lock_of_main_alone() {
    let mut rig = Rig::new(Mode::Wal, SIMPLE);
    let aux = rig.home.dir.path().join("aux.db");
    rig.conn.execute("ATTACH ? AS aux", [aux.to_str()]).unwrap();
    rig.run("CREATE TABLE aux.p(id INTEGER PRIMARY KEY)");
    rig.run("CREATE TABLE aux.c(p REFERENCES p DEFERRABLE INITIALLY DEFERRED)");
    let holder = rig.home.connect();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    rig.conn
        .busy_handler(Some(|_| std::process::abort()))
        .unwrap();
    rig.run("INSERT INTO p VALUES (1), (2) RETURNING id");
    let _ = rig
        .conn
        .execute_batch("INSERT INTO c VALUES (7) RETURNING p");
    assert_eq!(rig.heard(), ["aux.p!", "aux.c!", "aux.p+1 aux.p+2"]);
}

#[test]
fn names_that_are_not_utf8_do_no_harm() {
    let rig = Rig::new(Mode::Wal, SIMPLE);
    let latin1 = "PRAGMA writable_schema=ON; CREATE TABLE odd(v); CREATE TRIGGER a AFTER INSERT ON t BEGIN INSERT INTO odd VALUES (1); END;
        UPDATE sqlite_schema SET name = replace(name, 'odd', CAST(x'636166e9' AS TEXT)),
            tbl_name = replace(tbl_name, 'odd', CAST(x'636166e9' AS TEXT)),
            sql = replace(sql, 'odd', CAST(x'636166e9' AS TEXT))";
    rig.home.connect().execute_batch(latin1).unwrap();
    rig.run("INSERT INTO t VALUES (1, 0)");
    assert_eq!(rig.heard(), ["t+1 caf\u{fffd}!"]);
}

#[cfg(unix)]
#[test]
fn a_commit_that_fails_after_the_commit_hook_names_no_row() {
    let rig = Rig::new(Mode::Journal, SIMPLE);
    rig.run("BEGIN; INSERT INTO t VALUES (1, 0)");
    // The last act of the commit is to delete the journal, and a directory cannot be unlinked.
    let journal = rig.home.dir.path().join("test.db-journal");
    std::fs::remove_file(&journal).unwrap();
    std::fs::create_dir(&journal).unwrap();
    assert_eq!(
        code(rig.conn.execute_batch("COMMIT")),
        Some(ErrorCode::SystemIoFailure)
    );
    assert_eq!(rig.heard(), ["t!"]);
    std::fs::remove_dir(&journal).unwrap();
    rig.run("INSERT INTO u VALUES (1, 0)");
    assert_eq!(rig.heard(), ["u+1"]);
}

const RETURNING: &str = "INSERT INTO t VALUES (NULL, 0) RETURNING id";

/// Whether the write has returned its row. Only an interrupt may keep it from that.
fn write_returning(conn: &Connection) -> bool {
    let failure = code(conn.query_row(RETURNING, [], |_| Ok(())));
    assert!(
        matches!(failure, None | Some(ErrorCode::OperationInterrupted)),
        "{failure:?}"
    );
    failure.is_none()
}

fn count(conn: &Connection) -> usize {
    let count = conn.query_row("SELECT count(*) FROM t", [], |row| row.get::<_, u32>(0));
    count.unwrap() as usize
}

#[test]
fn an_interrupt_after_the_returned_row_undoes_nothing() {
    for mode in Mode::ALL {
        let mut rig = Rig::new(mode, SIMPLE);
        let handle = rig.conn.get_interrupt_handle();
        let interrupt = |row: &Row<'_>| {
            handle.interrupt();
            row.get::<_, i64>(0)
        };
        rig.conn.query_row(RETURNING, [], interrupt).unwrap();
        assert_eq!(rig.heard(), ["t+1"]);

        let stops = Arc::new(AtomicBool::new(false));
        let handler = Arc::clone(&stops);
        let handler = move || handler.load(Ordering::SeqCst);
        rig.conn.progress_handler(1, Some(handler)).unwrap();
        let stop = |_: &Row<'_>| Ok(stops.swap(true, Ordering::SeqCst));
        rig.conn.query_row(RETURNING, [], stop).unwrap();
        stops.store(false, Ordering::SeqCst);
        assert_eq!(rig.heard(), ["t+2"]);
        assert_eq!(count(&rig.conn), 2);
    }
}

#[test]
fn a_write_that_returns_its_row_is_kept_wherever_an_interrupt_lands() {
    [true, false]
        .into_iter()
        .for_each(interrupt_each_instruction);
}

fn interrupt_each_instruction(is_first: bool) {
    let (mut refused, mut kept_despite_it) = (0, 0);
    for interrupt_at in 1.. {
        let mut rig = Rig::simple();
        // The first write also reads the schema, so it takes another path than all later ones.
        let earlier = usize::from(!is_first && write_returning(&rig.conn));
        let countdown = Arc::new(AtomicI64::new(interrupt_at));
        let (steps, handle) = (Arc::clone(&countdown), rig.conn.get_interrupt_handle());
        // As another thread would, this raises the flag and leaves it to SQLite to notice.
        let interrupt = move || {
            if steps.fetch_sub(1, Ordering::Relaxed) == 1 {
                handle.interrupt();
            }
            false
        };
        rig.conn.progress_handler(1, Some(interrupt)).unwrap();
        let is_written = write_returning(&rig.conn);
        let was_interrupted = countdown.swap(0, Ordering::Relaxed) <= 0;
        let expected = earlier + usize::from(is_written);
        let found = (count(&rig.conn), rig.heard().len());
        assert_eq!(found, (expected, expected), "interrupted at {interrupt_at}");
        match (was_interrupted, is_written) {
            (true, true) => kept_despite_it += 1,
            (true, false) => refused += 1,
            (false, _) => break,
        }
    }
    assert!(
        refused > 0 && kept_despite_it > 0,
        "{refused} {kept_despite_it}"
    );
}

#[test]
fn every_write_that_returns_its_row_is_kept_under_a_stream_of_interrupts() {
    /// The test goes on until it has seen each outcome this often.
    const ENOUGH: usize = 20;
    let rig = Rig::simple();
    let (handle, deadline) = (rig.conn.get_interrupt_handle(), Instant::now() + PATIENCE);
    let (mut written, mut refused, mut heard) = (0, 0, 0);
    std::thread::scope(|scope| {
        // The stream ends when this is dropped, also by a failed assertion.
        let (_writing, pause) = std::sync::mpsc::channel::<()>();
        scope.spawn(move || {
            while pause.recv_timeout(Duration::from_micros(50)) == Err(RecvTimeoutError::Timeout) {
                handle.interrupt();
            }
        });
        while written < ENOUGH || refused < ENOUGH {
            assert!(
                Instant::now() < deadline,
                "{written} written, {refused} refused"
            );
            let kept = (0..200).filter(|_| write_returning(&rig.conn)).count();
            (written, refused) = (written + kept, refused + 200 - kept);
            heard += rig.heard().len();
        }
    });
    assert_eq!((count(&rig.conn), heard), (written, written));
}

#[test]
fn a_busy_write_with_returning_waits_only_once() {
    static CALLS: AtomicI64 = AtomicI64::new(0);
    let mut rig = Rig::new(Mode::Wal, SIMPLE);
    let handler = |attempt| {
        CALLS.fetch_add(1, Ordering::SeqCst);
        attempt < 2
    };
    rig.conn.busy_handler(Some(handler)).unwrap();
    let other = rig.home.connect();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let write = || rig.conn.query_row(RETURNING, [], |_| Ok(()));
    assert_eq!(code(write()), Some(ErrorCode::DatabaseBusy));
    assert_eq!(CALLS.load(Ordering::SeqCst), 3);
    drop(other);
    write().unwrap();
    assert_eq!(rig.heard(), ["t+1"]);
}

#[test]
fn a_recompiled_query_is_not_taken_for_a_restarted_write() {
    for idle in [
        "DELETE FROM u WHERE id = 9",
        "BEGIN; COMMIT",
        "CREATE VIEW w AS SELECT 1",
    ] {
        let rig = Rig::new(Mode::Memory, SIMPLE);
        add_exec_functions(&rig.conn);
        rig.run("CREATE TABLE s(v TEXT); CREATE INDEX i ON s(v); INSERT INTO s VALUES ('a')");
        rig.heard();
        rig.run(idle);
        // Binding the pattern makes SQLite compile the query again.
        let query = "SELECT exec('INSERT INTO u VALUES (1, 0)') FROM s WHERE v LIKE ?1";
        let mut query = rig.conn.prepare(query).unwrap();
        query.query_row(["a"], |_| Ok(())).unwrap();
        rig.run("INSERT INTO t VALUES (1, 0)");
        assert_eq!(rig.heard(), ["u+1", "t+1"], "{idle}");
    }
}

#[test]
fn a_statement_keeps_its_target_when_a_new_table_takes_the_name() {
    let schema = "ATTACH ':memory:' AS aux; CREATE TABLE aux.t(v); INSERT INTO t VALUES (1)";
    let rig = Rig::new(Mode::Memory, schema);
    let old = subscribe(&rig.watcher, [Table::new("t").in_database("aux")]);
    let mut delete = rig.conn.prepare("DELETE FROM t").unwrap();
    rig.run("CREATE TABLE main.t(v)");
    assert_eq!(delete.execute([]).unwrap(), 1);
    assert_eq!(rig.heard_by(&old), ["aux.t!"]);
}

#[test]
fn a_statement_that_was_dropped_unrun_leaves_no_trace() {
    let rig = Rig::simple();
    rig.run("INSERT INTO t VALUES (1, 0)");
    drop(rig.conn.prepare("UPDATE t SET id = 2").unwrap());
    rig.run("UPDATE t SET v = 5");
    assert_eq!(rig.heard(), ["t+1", "t~1"]);
}

#[test]
fn copying_a_database_changes_nothing() {
    for mode in Mode::FILES {
        let rig = Rig::new(mode, SIMPLE);
        let other = rig.another_watched();
        other.execute("INSERT INTO t VALUES (1, 0)", []).unwrap();
        let copy = rig.home.dir.path().join("copy.db");
        rig.conn.execute("VACUUM INTO ?1", [copy.to_str()]).unwrap();
        assert_eq!(rig.heard(), ["t+1"]);
    }
}

#[test]
fn what_cannot_be_rolled_back_without_a_journal_is_invalidated() {
    let rig = Rig::new(Mode::Journal, SIMPLE);
    rig.run("PRAGMA journal_mode=OFF; BEGIN");
    let failed = rig.conn.execute("INSERT INTO t VALUES (1, 0), (1, 0)", []);
    assert_eq!(code(failed), Some(ErrorCode::ConstraintViolation));
    rig.run("SAVEPOINT a; INSERT INTO u VALUES (1, 0); ROLLBACK TO a; COMMIT");
    assert_eq!(count(&rig.conn), 1);
    assert_eq!(rig.heard(), ["t! u!"]);
}
