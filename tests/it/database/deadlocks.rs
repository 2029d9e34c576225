//! Calls that wait for one of the crate's threads, while that thread waits for the caller.

use rowwatch::crossbeam_channel::{Receiver, bounded, unbounded};
use rowwatch::{Database, Error, LiveHandle, ObserverHandle, Watcher};

use crate::support::*;

/// Gives a callback that tells when it is called, and then writes.
fn writing_callback(db: &Database) -> (impl FnMut() + use<>, Receiver<()>) {
    let ((enter, entered), db) = (unbounded(), db.clone());
    let callback = move || {
        enter.send(()).unwrap();
        write(&db, "INSERT INTO u(v) VALUES (1)");
    };
    (callback, entered)
}

/// Fails instead of hanging.
fn in_time(test: impl FnOnce() + Send + 'static) {
    let (done, finished) = bounded::<()>(0);
    let thread = std::thread::spawn(move || drop((test(), done)));
    assert!(
        finished
            .recv_timeout(PATIENCE)
            .unwrap_err()
            .is_disconnected()
    );
    thread.join().unwrap();
}

#[test]
fn a_query_whose_callback_waits_for_the_writer_can_be_removed_inside_a_write() {
    in_time(|| {
        let home = Home::new(Mode::Wal);
        let db = open(&home, Database::builder(), SIMPLE);
        let (mut callback, entered) = writing_callback(&db);
        let remove = db.write(|_| {
            let handle = db
                .live_builder(|tx| select(tx, "SELECT * FROM t"))
                .observe(move |_| callback())?;
            entered.recv().unwrap();
            handle.remove();
            Ok::<_, Error>(())
        });
        remove.unwrap();
        assert_eq!(entered.iter().count(), 0);
    });
}

#[test]
fn an_observer_that_waits_for_the_writer_is_not_waited_for_inside_a_write() {
    let calls: [fn(&Watcher, ObserverHandle); 4] = [
        |_, handle| handle.remove(),
        |watcher, _| watcher.shutdown(),
        |watcher, _| assert!(matches!(watcher.flush(), Err(Error::WouldDeadlock { .. }))),
        |watcher, _| {
            assert!(matches!(
                watcher.observed_tables(),
                Err(Error::WouldDeadlock { .. })
            ))
        },
    ];
    for call in calls {
        in_time(move || {
            let db = open(&Home::new(Mode::Memory), Database::builder(), SIMPLE);
            let (mut callback, entered) = writing_callback(&db);
            let outcome = db.write(|_| {
                let handle = db.watcher().observe(["t"], move |_| callback())?;
                entered.recv().unwrap();
                call(db.watcher(), handle);
                Ok::<_, Error>(())
            });
            outcome.unwrap();
            assert_eq!(entered.iter().count(), 0);
            assert_eq!(read(&db, "SELECT count(*) FROM u"), "1");
        });
    }
}

#[test]
fn two_callbacks_can_remove_each_other() {
    in_time(|| {
        let db = open(&Home::new(Mode::Memory), Database::builder(), SIMPLE);
        let (enter, entered) = unbounded();
        let start = |_| {
            let ((give, given), enter) = (bounded::<LiveHandle>(1), enter.clone());
            let handle = db
                .live_builder(|tx| select(tx, "SELECT 1"))
                .observe(move |_| {
                    enter.send(()).unwrap();
                    given.recv().unwrap().remove();
                });
            (give, handle.unwrap())
        };
        let [(to_first, first), (to_second, second)] = [0, 1].map(start);
        drop(enter);
        assert_eq!(entered.iter().take(2).count(), 2);
        to_first.send(second).unwrap();
        to_second.send(first).unwrap();
        assert_eq!(entered.iter().count(), 0);
    });
}
