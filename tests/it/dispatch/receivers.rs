//! Every receiver iterates, closes and ends alike.

use std::thread;

use rowwatch::{Database, Error};

use crate::support::awaiting::{await_after, is_pending};
use crate::support::*;

/// `$start` gives a receiver that has one item for each write to `t`.
macro_rules! check_receiver {
    ($start:expr) => {
        let home = Home::new(Mode::Wal);
        let db = open(&home, Database::builder(), SIMPLE);
        let start = |db: &Database| {
            let receiver = $start(db);
            db.flush().unwrap();
            receiver.try_iter().for_each(drop);
            write(db, "INSERT INTO t(v) VALUES (1)");
            db.flush().unwrap();
            receiver
        };

        let receiver = start(&db);
        receiver.close();
        assert!(!receiver.is_closed(), "one item is left");
        assert_eq!((&receiver).into_iter().count(), 1);
        assert!(receiver.is_closed());
        assert!(matches!(receiver.recv(), Err(Error::Closed)));
        assert!(matches!(receiver.try_recv(), Err(Error::Closed)));
        assert!(matches!(
            receiver.recv_timeout(PATIENCE),
            Err(Error::Closed)
        ));
        assert_eq!(db.watcher().observed_tables().unwrap(), []);

        let receiver = start(&db);
        let closer = receiver.closer();
        let worker = thread::spawn(move || receiver.into_iter().count());
        closer.close();
        assert_eq!(worker.join().unwrap(), 1);

        let receiver = start(&db);
        await_after(receiver.recv_async(), || unreachable!()).unwrap();
        assert!(is_pending(receiver.recv_async()));
        await_after(receiver.recv_async(), || {
            write(&db, "INSERT INTO t(v) VALUES (2)")
        })
        .unwrap();
        let end = await_after(receiver.recv_async(), || receiver.close());
        assert!(matches!(end, Err(Error::Closed)));

        let receiver = start(&db);
        drop(db);
        assert_eq!(receiver.iter().count(), 1);
        assert!(receiver.is_closed());
    };
}

#[test]
fn notifications_values_and_live_queries_end_alike() {
    check_receiver!(|db: &Database| db.watcher().subscribe(["t"]).unwrap());
    check_receiver!(|db: &Database| db.subscribe_values(["t"]).unwrap());
    check_receiver!(|db: &Database| db.live(|tx| select(tx, "SELECT * FROM t")).unwrap());
}
