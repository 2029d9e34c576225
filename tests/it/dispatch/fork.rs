//! A child process inherits a watcher without its thread.

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Error, Op, Watcher};

use crate::support::*;

#[allow(unsafe_code)]
unsafe extern "C" {
    fn fork() -> i32;
    fn waitpid(process: i32, status: *mut i32, options: i32) -> i32;
    safe fn alarm(seconds: u32) -> u32;
    safe fn _exit(status: i32) -> !;
}

/// Runs `calls` in a child, where each outcome must be `Error::Forked`. The parent gets back what
/// the child has inherited and dropped.
#[allow(unsafe_code)]
fn assert_refused<T>(inherited: T, calls: impl FnOnce(T) -> Vec<rowwatch::Result<()>>) -> T {
    // SAFETY: the child makes only calls that take no lock, and leaves through `_exit`.
    let child = unsafe { fork() };
    if child == 0 {
        alarm(60);
        let outcomes = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| calls(inherited)));
        let accepted =
            outcomes.map(|it| it.iter().position(|it| !matches!(it, Err(Error::Forked))));
        _exit(accepted.map_or(100, |it| it.map_or(0, |index| index as i32 + 1)));
    }
    let mut status = 0;
    // SAFETY: the status is written to a live integer.
    assert_eq!(unsafe { waitpid(child, &raw mut status, 0) }, child);
    let status =
        <std::process::ExitStatus as std::os::unix::process::ExitStatusExt>::from_raw(status);
    assert_eq!(
        status.code(),
        Some(0),
        "the number of the first call that was accepted"
    );
    inherited
}

#[test]
fn an_inherited_watcher_refuses_calls_and_can_be_dropped() {
    let watcher = Watcher::new().unwrap();
    let mut conn = Connection::open_in_memory().unwrap();
    let subscription = subscribe(&watcher, ["t"]);
    let observers = [(); 2].map(|()| watcher.observe(["t"], |_| ()).unwrap());
    let inherited = (watcher, subscription, observers);
    let (watcher, ..) = assert_refused(inherited, |(watcher, subscription, [observer, _])| {
        observer.remove();
        vec![
            watcher.watch(&mut conn),
            watcher.subscribe_all().map(drop),
            watcher.observe(["t"], |_| ()).map(drop),
            watcher.observed_tables().map(drop),
            watcher.flush(),
            watcher.invalidate("t"),
            watcher.record(Op::Insert, "main", "t", 1),
            watcher.notify_committed(true),
            subscription.recv().map(drop),
            subscription.try_recv().map(drop),
        ]
    });
    watcher.flush().unwrap();
}

#[test]
fn an_inherited_database_refuses_calls_and_leaves_the_files_to_its_parent() {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder(), SIMPLE);
    let query = |tx: &rowwatch::Transaction<'_>| select(tx, "SELECT count(*) FROM t");
    let (live, values) = (db.live(query).unwrap(), db.subscribe_values(["t"]).unwrap());
    let handle = db.live_builder(query).observe(drop).unwrap();
    live.recv().unwrap();
    let (db, live, ..) =
        assert_refused((db, live, values, handle), |(db, live, values, handle)| {
            handle.remove();
            vec![
                db.write(|_| Ok(())),
                db.read(|_| Ok(())),
                db.live(query).map(drop),
                db.subscribe_values(["t"]).map(drop),
                db.flush(),
                live.recv().map(drop),
                values.recv().map(drop),
            ]
        });
    home.connect()
        .execute("INSERT INTO t VALUES (1, 1)", [])
        .unwrap();
    db.flush().unwrap();
    assert_eq!(live.try_recv().unwrap().unwrap(), "1");
}
