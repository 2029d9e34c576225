//! The life of a live query: its options, failures and ends.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rowwatch::crossbeam_channel::{bounded, unbounded};
use rowwatch::{Database, Error, Live, Table, Transaction};

use crate::support::*;

const TWO_ROWS: &str =
    "CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE TABLE u(id INTEGER PRIMARY KEY, v);
    INSERT INTO t VALUES (1, 0), (2, 0)";

fn first_row(tx: &Transaction<'_>) -> rowwatch::Result<String> {
    select(tx, "SELECT v FROM t WHERE id = 1")
}

/// What a write makes the query deliver.
#[track_caller]
fn after(db: &Database, sql: &str, live: &Live<String>) -> Option<String> {
    write(db, sql);
    db.flush().unwrap();
    live.try_recv().unwrap()
}

#[test]
fn a_commit_during_a_run_counts_only_if_it_is_relevant() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder(), TWO_ROWS);
    for (sql, runs) in [
        ("INSERT INTO u VALUES (1, 1)", 1),
        ("UPDATE t SET v = 1", 2),
    ] {
        let ((enter, entered), (release, released)) = (unbounded(), bounded::<()>(0));
        let live = db.live(move |tx| {
            enter.send(()).unwrap();
            let _ = released.recv();
            first_row(tx)
        });
        entered.recv().unwrap();
        write(&db, sql);
        db.watcher().flush().unwrap();
        drop(release);
        db.flush().unwrap();
        assert_eq!(1 + entered.len(), runs, "{sql}");
        assert_eq!(live.unwrap().recv().unwrap(), db.read(first_row).unwrap());
    }
}

#[test]
fn named_rows_replace_what_is_read() {
    with_each_database(TWO_ROWS, |db| {
        let builder = db
            .live_builder(first_row)
            .tables([Table::new("t").rows([1])]);
        let live = builder.subscribe().unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        assert_eq!(after(&db, "UPDATE t SET v = 1 WHERE id = 2", &live), None);
        assert_eq!(
            after(&db, "UPDATE t SET v = 2 WHERE id = 1", &live).unwrap(),
            "2"
        );
        assert_eq!(after(&db, "DELETE FROM t", &live).unwrap(), "");
    });
}

#[test]
fn rows_can_be_looked_up_anew_for_each_run() {
    with_each_database(TWO_ROWS, |db| {
        write(&db, "INSERT INTO u VALUES (1, 1)");
        let live = db
            .live_builder(|tx| select(tx, "SELECT t.v FROM t JOIN u ON t.id = u.v"))
            .tables(["u"])
            .tables_from(|tx| {
                let id = tx.query_row("SELECT v FROM u", [], |row| row.get(0))?;
                Ok(vec![Table::new("t").rows([id])])
            });
        let live = live.subscribe().unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        assert_eq!(after(&db, "UPDATE t SET v = 5 WHERE id = 2", &live), None);
        assert_eq!(after(&db, "UPDATE u SET v = 2", &live).unwrap(), "5");
        assert_eq!(after(&db, "UPDATE t SET v = 6 WHERE id = 1", &live), None);
        assert_eq!(
            after(&db, "UPDATE t SET v = 7 WHERE id = 2", &live).unwrap(),
            "7"
        );
    });
}

#[test]
fn equal_values_are_skipped_even_across_an_unread_one() {
    with_each_database(TWO_ROWS, |db| {
        let live = db.live_builder(first_row).skip_equal().subscribe().unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        assert_eq!(after(&db, "UPDATE t SET v = 0", &live), None);
        write(&db, "UPDATE t SET v = 1");
        db.flush().unwrap();
        assert_eq!(after(&db, "UPDATE t SET v = 0", &live), None);
        assert_eq!(after(&db, "UPDATE t SET v = 1", &live).unwrap(), "1");
    });
}

#[test]
fn a_throttle_holds_runs_back_and_the_last_value_still_comes() {
    with_each_database(TWO_ROWS, |db| {
        let (send, values) = unbounded();
        let builder = db.live_builder(first_row).throttle(Duration::MAX);
        let _held = builder.observe(move |value| send.send(value.unwrap()).unwrap());
        assert_eq!(values.recv().unwrap(), "0");
        let brief = db
            .live_builder(first_row)
            .throttle(Duration::from_millis(5));
        let brief = brief.subscribe().unwrap();
        for _ in 0..50 {
            write(&db, "UPDATE t SET v = v + 1");
        }
        while brief.recv_timeout(PATIENCE).unwrap().unwrap() != "50" {}
        assert!(values.is_empty());
        db.flush().unwrap();
        assert_eq!(values.try_iter().collect::<Vec<_>>(), ["50"]);
    });
}

#[test]
fn a_slow_consumer_gets_the_latest_value() {
    with_each_database(TWO_ROWS, |db| {
        let live = db.live(first_row).unwrap();
        for _ in 0..5 {
            write(&db, "UPDATE t SET v = v + 1");
            db.flush().unwrap();
        }
        assert_eq!(live.recv().unwrap(), "5");
        assert_eq!(live.try_recv().unwrap(), None);
    });
}

#[test]
fn errors_and_panics_are_delivered_and_the_query_recovers() {
    with_each_database(TWO_ROWS, |db| {
        let live = db.live(|tx| first_row(tx).inspect(|v| assert!(v != "13", "unlucky")));
        let live = live.unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        write(&db, "UPDATE t SET v = 13");
        assert_eq!(live.recv().unwrap_err().to_string(), "panicked: unlucky");
        assert_eq!(after(&db, "UPDATE t SET v = 14", &live).unwrap(), "14");
        write(&db, "DROP TABLE t");
        assert!(
            live.recv()
                .unwrap_err()
                .to_string()
                .contains("no such table")
        );
        assert_eq!(after(&db, "CREATE TABLE t(v, id)", &live).unwrap(), "");
        assert_eq!(
            after(&db, "INSERT INTO t VALUES (8, 1)", &live).unwrap(),
            "8"
        );
    });
}

/// A database that does not wait, and the connection that holds its lock.
fn locked_by_another() -> (Home, rowwatch::rusqlite::Connection, Database) {
    let home = Home::new(Mode::Journal);
    let other = home.connect();
    other.execute_batch(TWO_ROWS).unwrap();
    let builder = Database::builder()
        .read_only(true)
        .busy_timeout(Duration::ZERO);
    let db = builder.open(home.path()).unwrap();
    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    (home, other, db)
}

#[test]
fn a_run_that_finds_the_file_locked_is_repeated() {
    capture_logs();
    let (_home, other, db) = locked_by_another();
    let live = db.live(first_row).unwrap();
    assert!(db.flush().unwrap_err().is_busy());
    assert_eq!(live.try_recv().unwrap(), None);
    assert!(!logged("a live query must wait").is_empty());
    other.execute_batch("ROLLBACK").unwrap();
    assert_eq!(live.recv_timeout(PATIENCE).unwrap().unwrap(), "0");
}

#[test]
fn flush_waits_for_a_run_that_gets_no_reader() {
    capture_logs();
    let home = Home::new(Mode::Wal);
    let builder = Database::builder()
        .max_readers(1)
        .acquire_timeout(Duration::from_millis(10));
    let db = open(&home, builder, TWO_ROWS);
    let live = db.live(first_row).unwrap();
    assert_eq!(live.recv().unwrap(), "0");
    db.flush().unwrap();
    let attempts = || logged("try again: timed out waiting for a reader").len();
    let value = thread::scope(|scope| {
        let hold_the_reader = |_: &Transaction<'_>| {
            let flusher = scope.spawn(|| after(&db, "UPDATE t SET v = 1", &live));
            while attempts() < 3 && !flusher.is_finished() {
                thread::yield_now();
            }
            Ok::<_, Error>(flusher)
        };
        db.read(hold_the_reader).unwrap().join().unwrap()
    });
    assert_eq!(value.as_deref(), Some("1"));
}

#[test]
fn a_last_value_that_cannot_be_read_is_an_error() {
    let (_home, _other, db) = locked_by_another();
    let live = db.live(first_row).unwrap();
    drop(db);
    assert!(live.recv().unwrap_err().is_busy());
}

#[test]
fn a_callback_may_write_and_one_that_panics_is_cancelled() {
    with_each_database(TWO_ROWS, |db| {
        let ((send, values), writer) = (unbounded(), db.clone());
        let handle = db.live_builder(first_row).observe(move |value| {
            let value = value.unwrap();
            assert!(matches!(writer.flush(), Err(Error::WouldDeadlock { .. })));
            assert_ne!(value, "3");
            write(&writer, "UPDATE t SET v = v + 1");
            send.send(value).unwrap();
        });
        handle.unwrap().detach();
        assert_eq!(values.iter().collect::<Vec<_>>(), ["0", "1", "2"]);
        assert_eq!(db.live(first_row).unwrap().recv().unwrap(), "3");
    });
}

#[test]
fn removal_outlasts_the_callback_under_way() {
    with_each_database(TWO_ROWS, |db| {
        let (lingering, witness) = lingering::Lingering::new();
        let handle = db
            .live_builder(first_row)
            .observe(move |_| lingering.call());
        witness.assert_waits(|| handle.unwrap().remove());
    });
}

#[test]
fn dropping_cancels_and_leaves_nothing_behind() {
    with_each_database(TWO_ROWS, |db| {
        let captured = Arc::new(());
        let theirs = Arc::clone(&captured);
        let handle = db
            .live_builder(first_row)
            .observe(move |_| drop(Arc::clone(&theirs)));
        let live = db.live(first_row).unwrap();
        db.flush().unwrap();
        let observed = || db.watcher().observed_tables().unwrap();
        let names: Vec<_> = observed().iter().map(Table::to_string).collect();
        assert_eq!(names, ["sqlite_schema", "main.t"]);
        handle.unwrap().remove();
        assert_eq!(Arc::strong_count(&captured), 1);
        drop(live);
        assert_eq!(observed(), []);
    });
}

#[test]
fn each_way_of_ending_wakes_the_receiver_after_the_last_value() {
    let ends: [fn(&mut Option<Database>); 2] = [
        |db| drop(db.take()),
        |db| db.as_ref().unwrap().watcher().shutdown(),
    ];
    for end in ends {
        let db = open(&Home::new(Mode::Memory), Database::builder(), TWO_ROWS);
        let live = db
            .live_builder(first_row)
            .throttle(Duration::MAX)
            .subscribe()
            .unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        write(&db, "UPDATE t SET v = 1");
        let mut db = Some(db);
        end(&mut db);
        assert_eq!(live.iter().map(Result::unwrap).collect::<Vec<_>>(), ["1"]);
        assert!(matches!(live.recv(), Err(Error::Closed)));
    }

    let db = open(&Home::new(Mode::Memory), Database::builder(), TWO_ROWS);
    let live = db.live(first_row).unwrap();
    live.recv().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| live.close());
        assert!(matches!(live.recv(), Err(Error::Closed)));
    });
}

#[test]
fn the_end_can_be_told_from_an_error_of_rusqlite() {
    let db = open(&Home::new(Mode::Memory), Database::builder(), TWO_ROWS);
    let live = db.live(|tx| tx.execute_batch("SELECT missing")).unwrap();
    let failure = live.recv().unwrap_err();
    assert!(!live.is_closed() && matches!(failure.into(), Error::Sqlite(_)));
    drop(db);
    let end = live.recv().unwrap_err();
    assert_eq!(
        end.sqlite_error_code(),
        Some(rowwatch::rusqlite::ErrorCode::ApiMisuse)
    );
    assert!(live.is_closed() && matches!(end.into(), Error::Closed));
}

#[test]
fn a_callback_may_hold_the_last_clone_of_its_database() {
    let db = open(&Home::new(Mode::Memory), Database::builder(), TWO_ROWS);
    let ((give, given), (done, finished)) = (bounded::<Database>(1), bounded::<()>(0));
    let callback = move |_| drop((given.recv(), &done));
    db.live_builder(first_row)
        .observe(callback)
        .unwrap()
        .detach();
    give.send(db).unwrap();
    assert!(
        finished
            .recv_timeout(PATIENCE)
            .unwrap_err()
            .is_disconnected()
    );
}

#[test]
fn a_thousand_queries_started_inside_a_write_converge_on_few_threads() {
    with_each_database(TWO_ROWS, |db| {
        let threads = Arc::new(Mutex::new(HashSet::new()));
        let start = |_| {
            let threads = Arc::clone(&threads);
            db.live(move |tx| {
                assert_eq!(thread::current().name(), Some("rowwatch-live"));
                threads.lock().unwrap().insert(thread::current().id());
                first_row(tx)
            })
        };
        let queries: rowwatch::Result<Vec<_>> = db.write(|tx| {
            tx.execute("UPDATE t SET v = 1", [])?;
            (0..1000).map(start).collect()
        });
        db.flush().unwrap();
        for live in queries.unwrap() {
            assert_eq!(live.try_recv().unwrap().unwrap(), "1");
        }
        assert!(threads.lock().unwrap().len() <= 4);
    });
}

#[test]
fn dropping_a_query_interrupts_its_run() {
    const ENDLESS: &str =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n";
    let home = Home::new(Mode::Wal);
    let builder = Database::builder().live_threads(1).max_readers(1);
    let db = open(&home, builder, SIMPLE);
    for (names_tables, waits_for_drop) in [(false, false), (true, false), (false, true)] {
        let ((started, starts), (dropped, drops)) = (unbounded(), unbounded::<()>());
        let builder = db.live_builder(move |tx| {
            started.send(()).unwrap();
            if waits_for_drop {
                let _ = drops.recv();
            }
            // A closure that goes on after the error is stopped again.
            select(tx, ENDLESS).or_else(|_| select(tx, ENDLESS))
        });
        let builder = if names_tables {
            builder.tables(["t"])
        } else {
            builder
        };
        let endless = builder.subscribe().unwrap();
        starts.recv_timeout(PATIENCE).unwrap();
        drop((endless, dropped));
        let next = db.live(|tx| select(tx, "SELECT 1")).unwrap();
        assert_eq!(next.recv_timeout(PATIENCE).unwrap().as_deref(), Some("1"));
    }
}
