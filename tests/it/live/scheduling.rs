//! When live queries run without a commit, and which of them get a thread.

use std::time::Duration;

use rowwatch::crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use rowwatch::{Database, Live};

use crate::support::*;

/// Queries whose runs tell when they start, and then wait for a message or for the sender's end.
fn held_queries(db: &Database, count: usize) -> (Vec<Live<String>>, Receiver<()>, Sender<()>) {
    let ((start, started), (release, released)) = (unbounded(), bounded(0));
    let query = |_| {
        let (start, released) = (start.clone(), released.clone());
        let live = db.live(move |tx| {
            let _ = (start.send(()), released.recv());
            select(tx, "SELECT * FROM u")
        });
        live.unwrap()
    };
    ((0..count).map(query).collect(), started, release)
}

#[test]
fn a_quick_query_runs_while_slow_ones_hold_every_thread_and_reader() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder(), SIMPLE);
    let quick: Live<i64> = db
        .live_value("SELECT count(*) FROM t WHERE v = 1", [])
        .unwrap();
    assert_eq!(quick.recv().unwrap(), 0);
    let (_slow, started, _release) = held_queries(&db, 10);
    (0..10).for_each(|_| started.recv_timeout(PATIENCE).unwrap());
    write(&db, "INSERT INTO t VALUES (1, 1)");
    assert_eq!(quick.recv_timeout(PATIENCE).unwrap(), Some(1));
}

#[test]
fn queries_that_were_slow_leave_one_of_a_chosen_number_of_threads_free() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder().live_threads(2), SIMPLE);
    let (slow, started, release) = held_queries(&db, 2);
    (0..2).for_each(|_| started.recv_timeout(PATIENCE).unwrap());
    // Only time makes a run slow, and there is no upper bound to miss.
    std::thread::sleep(Duration::from_millis(110));
    (0..2).for_each(|_| release.send(()).unwrap());
    db.flush().unwrap();
    slow.iter().for_each(|it| drop(it.recv().unwrap()));

    write(&db, "INSERT INTO u VALUES (1, 1)");
    db.watcher().flush().unwrap();
    started.recv_timeout(PATIENCE).unwrap();
    let quick: Live<i64> = db.live_value("SELECT 7", []).unwrap();
    assert_eq!(quick.recv_timeout(PATIENCE).unwrap(), Some(7));
    drop(release);
    db.flush().unwrap();
    assert!(
        slow.iter()
            .all(|it| it.try_recv().unwrap().unwrap() == "1,1")
    );
}

#[test]
fn a_timer_runs_the_query_without_a_commit_and_keeps_no_flush_waiting() {
    let db = Database::open_in_memory().unwrap();
    let counter = |interval| {
        let mut runs = 0;
        let count = move |_: &rowwatch::Transaction<'_>| {
            runs += 1;
            Ok::<_, rowwatch::Error>(runs)
        };
        db.live_builder(count).every(interval).subscribe().unwrap()
    };
    let (often, never) = (counter(Duration::ZERO), counter(Duration::MAX));
    while often.recv_timeout(PATIENCE).unwrap().unwrap() < 5 {}
    db.flush().unwrap();
    assert_eq!(never.try_recv().unwrap(), Some(1));
    drop(db);
    assert!(often.iter().count() <= 1 && never.is_closed());
}
