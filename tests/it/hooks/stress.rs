//! Several writers at once: nothing early, and everything in commit order.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;

use rowwatch::rusqlite::Connection;

use crate::support::{Mode, Rig, SIMPLE, subscribe};

const WRITERS: i64 = 4;
const COMMITS: i64 = 250;

/// Each commit takes the next rowid, so rowids are the commit order.
fn write(conn: &Connection) {
    for round in 0..COMMITS {
        let sql = match round % 4 {
            0 => "INSERT INTO t(v) VALUES (0)",
            1 => "INSERT INTO t(v) VALUES (0) RETURNING id",
            2 => {
                "BEGIN IMMEDIATE; INSERT INTO t(v) VALUES (0); ROLLBACK; INSERT INTO t(v) VALUES (0)"
            }
            _ => "BEGIN IMMEDIATE; INSERT INTO t(v) VALUES (0); COMMIT",
        };
        conn.execute_batch(sql).unwrap();
    }
}

fn run_writers(rig: &Rig) {
    thread::scope(|scope| {
        for conn in (0..WRITERS).map(|_| rig.another_watched()) {
            scope.spawn(move || write(&conn));
        }
    });
}

fn newest_row(conn: &Connection) -> i64 {
    conn.query_row("SELECT coalesce(max(id), 0) FROM t", [], |row| row.get(0))
        .unwrap()
}

#[test]
fn every_commit_is_readable_when_heard_and_arrives_in_order() {
    for mode in Mode::FILES {
        let rig = Rig::new(mode, SIMPLE);
        let (reader, (sender, seen)) = (rig.home.connect(), mpsc::channel());
        let _observer = rig.watcher.observe(["t"], move |change| {
            for id in change.updates().filter_map(|update| update.rowid()) {
                sender.send(newest_row(&reader) >= id).unwrap();
            }
        });
        run_writers(&rig);
        let expected: Vec<_> = (1..=WRITERS * COMMITS)
            .map(|id| format!("t+{id}"))
            .collect();
        assert_eq!(rig.heard(), expected);
        assert_eq!(
            seen.try_iter().filter(|&readable| readable).count(),
            expected.len()
        );
    }
}

#[test]
fn subscribing_and_then_reading_leaves_no_gap() {
    let rig = Rig::new(Mode::Wal, SIMPLE);
    let (watcher, reader, done) = (&rig.watcher, rig.home.connect(), &AtomicBool::new(false));
    let pairs = thread::scope(|scope| {
        let subscriber = scope.spawn(move || {
            let mut pairs = Vec::new();
            while !done.load(Ordering::Relaxed) {
                let subscription = subscribe(watcher, ["t"]);
                let read = newest_row(&reader);
                watcher.flush().unwrap();
                let first = subscription.try_recv().unwrap();
                pairs.extend(first.map(|it| (read, it.updates().next().unwrap().rowid().unwrap())));
            }
            pairs
        });
        (0..4).for_each(|_| run_writers(&rig));
        done.store(true, Ordering::Relaxed);
        subscriber.join().unwrap()
    });
    let gaps: Vec<_> = pairs
        .iter()
        .filter(|(read, first_heard)| *first_heard > read + 1)
        .collect();
    assert!(gaps.is_empty(), "{gaps:?}");
}
