//! Stopping, and dropping things in every order.

use std::any::Any;
use std::sync::mpsc;
use std::thread;

use rowwatch::rusqlite::Connection;
use rowwatch::{Error, Watcher};

use crate::support::{Rig, SIMPLE, Stall, describe};

#[test]
fn shutdown_delivers_what_was_committed_and_then_closes() {
    let mut rig = Rig::simple();
    let stall = Stall::new(&rig.watcher);
    let subscription = rig.watcher.subscribe(["t"]).unwrap();
    let worker = thread::spawn(move || {
        subscription
            .iter()
            .map(|it| describe(&it))
            .collect::<Vec<_>>()
    });
    rig.run("INSERT INTO t VALUES (1, 0); INSERT INTO t VALUES (2, 0)");
    thread::scope(|scope| {
        scope.spawn(|| rig.watcher.shutdown());
        while rig.watcher.subscribe_all().is_ok() {
            thread::yield_now();
        }
        drop(stall);
    });
    rig.run("INSERT INTO t VALUES (3, 0) RETURNING id");
    assert_eq!(worker.join().unwrap(), ["t^", "t+1", "t+2"]);

    rig.watcher.shutdown();
    let results = [
        rig.watcher.flush(),
        rig.watcher.invalidate("t"),
        rig.watcher.observed_tables().map(drop),
        rig.watcher.observe(["t"], |_| ()).map(drop),
        rig.watcher.watch(&mut rig.conn),
    ];
    assert!(
        results.iter().all(|it| matches!(it, Err(Error::Closed))),
        "{results:?}"
    );
}

#[test]
fn dropping_the_last_watcher_joins_the_thread() {
    thread_local!(static UNTIL_EXIT: std::cell::Cell<Option<mpsc::Sender<()>>> = const { std::cell::Cell::new(None) });
    let (sender, alive) = mpsc::channel();
    let watcher = Watcher::new().unwrap();
    watcher
        .observe(["t"], move |_| UNTIL_EXIT.set(Some(sender.clone())))
        .unwrap()
        .detach();
    let clone = watcher.clone();
    drop(watcher);
    clone.flush().unwrap();
    assert_eq!(alive.try_recv(), Err(mpsc::TryRecvError::Empty));
    drop(clone);
    assert_eq!(alive.try_recv(), Err(mpsc::TryRecvError::Disconnected));
}

#[test]
fn a_callback_may_drop_the_last_watcher() {
    let Rig {
        conn, all, watcher, ..
    } = Rig::simple();
    let (give, take) = mpsc::channel::<Watcher>();
    let _handle = watcher.observe(["u"], move |_| drop(take.recv()));
    conn.execute("INSERT INTO t VALUES (1, 0)", []).unwrap();
    give.send(watcher).unwrap();
    assert_eq!(
        all.iter().map(|it| describe(&it)).collect::<Vec<_>>(),
        ["t+1"]
    );
}

#[test]
fn everything_may_be_dropped_in_any_order() {
    for permutation in 0..24 {
        let watcher = Watcher::new().unwrap();
        let mut conn = Connection::open_in_memory().unwrap();
        conn.execute_batch(SIMPLE).unwrap();
        watcher.watch(&mut conn).unwrap();
        let subscription = watcher.subscribe(["t"]).unwrap();
        let handle = watcher.observe(["t"], |_| ()).unwrap();
        let mut parts: Vec<Box<dyn Any>> = vec![
            Box::new(watcher),
            Box::new(conn),
            Box::new(subscription),
            Box::new(handle),
        ];
        let mut choice = permutation;
        while !parts.is_empty() {
            let count = parts.len();
            drop(parts.remove(choice % count));
            choice /= count;
            for conn in parts
                .iter()
                .filter_map(|part| part.downcast_ref::<Connection>())
            {
                conn.execute_batch("INSERT INTO t(v) VALUES (0) RETURNING id")
                    .unwrap();
                assert_eq!(conn.execute("DELETE FROM t", []), Ok(1));
            }
        }
    }
}
