//! The WAL stays short, although some snapshot is always open.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;

use rowwatch::{Database, Transaction};

use crate::support::*;

const THRESHOLD: usize = 100;

/// Holds each snapshot for some commits, so that those of different readers overlap.
#[derive(Default)]
struct Load {
    commits: AtomicUsize,
    is_over: AtomicBool,
}

impl Load {
    fn read(&self, tx: &Transaction<'_>, commits: usize) -> rowwatch::Result<String> {
        let until = self.commits.load(Ordering::SeqCst) + commits;
        while self.commits.load(Ordering::SeqCst) < until && !self.is_over.load(Ordering::SeqCst) {
            thread::yield_now();
        }
        select(tx, "SELECT sum(v) FROM t")
    }

    /// Gives the most pages that the WAL has held, and what it holds in the end.
    fn write(&self, db: &Database, home: &Home) -> [usize; 2] {
        let pages = || {
            home.dir
                .path()
                .join("test.db-wal")
                .metadata()
                .unwrap()
                .len() as usize
                / 4096
        };
        let commit = |_| {
            write(db, "UPDATE t SET v = v + 1");
            self.commits.fetch_add(1, Ordering::SeqCst);
            thread::yield_now();
            pages()
        };
        let most = (0..50 * THRESHOLD).map(commit).max().unwrap();
        self.is_over.store(true, Ordering::SeqCst);
        [most, pages()]
    }
}

fn open_with_a_row(home: &Home) -> Database {
    let set_up = format!("PRAGMA wal_autocheckpoint = {THRESHOLD}");
    let builder = Database::builder().on_connect_writer(move |it| it.execute_batch(&set_up));
    open(
        home,
        builder,
        &format!("{SIMPLE} INSERT INTO t VALUES (1, 0)"),
    )
}

#[test]
fn live_queries_let_the_wal_start_again_and_its_file_shrinks() {
    let (home, load) = (Home::new(Mode::Wal), Arc::new(Load::default()));
    let db = open_with_a_row(&home);
    let queries = [31, 43, 59, 71].map(|commits| {
        let load = Arc::clone(&load);
        db.live(move |tx| load.read(tx, commits)).unwrap()
    });
    let [most, _] = load.write(&db, &home);
    assert!(most < 20 * THRESHOLD, "{most}");
    db.flush().unwrap();
    for query in queries {
        assert_eq!(query.recv().unwrap(), (50 * THRESHOLD).to_string());
    }
    let [_, last] = load.write(&db, &home);
    assert!(last < 2 * THRESHOLD, "{last}");
}

#[test]
fn plain_reads_do_too() {
    let (home, load, start) = (Home::new(Mode::Wal), Load::default(), Barrier::new(4));
    let db = open_with_a_row(&home);
    let [most, _] = thread::scope(|scope| {
        for commits in [31, 43, 59] {
            let (db, load, start) = (&db, &load, &start);
            scope.spawn(move || {
                start.wait();
                while !load.is_over.load(Ordering::SeqCst) {
                    db.read(|tx| load.read(tx, commits)).unwrap();
                }
            });
        }
        start.wait();
        load.write(&db, &home)
    });
    assert!(most < 20 * THRESHOLD, "{most}");
}

#[test]
fn a_snapshot_that_stays_open_holds_up_neither_the_writer_nor_other_reads_for_good() {
    let (home, load) = (Home::new(Mode::Wal), Load::default());
    let db = open_with_a_row(&home);
    let seen = db.read(|_| {
        let beside = || (load.write(&db, &home), read(&db, "SELECT v FROM t"));
        Ok::<_, rowwatch::Error>(thread::scope(|scope| scope.spawn(beside).join().unwrap()))
    });
    assert_eq!(seen.unwrap().1, (50 * THRESHOLD).to_string());
}
