//! What can happen to the files of a database while it is open, and how they are left.

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Error, Table};

use crate::support::*;

#[test]
fn a_mapped_file_that_shrinks_is_an_invalidation() {
    in_own_process(|| {
        let home = Home::new(Mode::Wal);
        let other = home.connect();
        for table in 0..61 {
            let sql = format!("CREATE TABLE t{table} AS SELECT zeroblob(80000) AS v");
            other.execute_batch(&sql).unwrap();
        }
        select(&other, "PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
        let builder = unhurried().on_connect(|it| it.pragma_update(None, "mmap_size", 1 << 28));
        let db = builder.open(home.path()).unwrap();
        let all = subscribe(db.watcher(), [Table::all()]);
        // The follower does not look while the writer is lent out.
        let shrink = db.write_without_transaction(|_| {
            (0..61).try_for_each(|it| other.execute_batch(&format!("DELETE FROM t{it}")))?;
            other.execute_batch("VACUUM; PRAGMA wal_checkpoint")
        });
        shrink.unwrap();
        assert!(home.path().metadata().unwrap().len() < 1 << 20);
        assert!(heard(&db, &all).concat().contains("t60!"));
    });
}

#[test]
fn no_set_up_step_makes_the_follower_deaf_or_lets_it_keep_a_lock() {
    let home = Home::new(Mode::Journal);
    let other = home.connect();
    other.execute_batch(SIMPLE).unwrap();
    let builder = || unhurried().read_only(true);

    let exclusive = |it: &mut Connection| it.pragma_update(None, "locking_mode", "EXCLUSIVE");
    let error = builder()
        .on_connect(exclusive)
        .open(home.path())
        .unwrap_err();
    assert!(matches!(
        error,
        Error::InvalidArgument {
            name: "on_connect",
            ..
        }
    ));

    // A program that gives its statements a deadline cancels whatever runs after that.
    let is_late = std::sync::Arc::new(std::sync::OnceLock::new());
    let theirs = std::sync::Arc::clone(&is_late);
    let cancel = move |it: &mut Connection| {
        let is_late = std::sync::Arc::clone(&theirs);
        it.progress_handler(1, Some(move || is_late.get().is_some()))
    };
    let db = builder().on_connect(cancel).open(home.path()).unwrap();
    let t = subscribe(db.watcher(), ["t"]);
    is_late.set(()).unwrap();
    other.execute_batch("INSERT INTO t VALUES (1, 1)").unwrap();
    assert_eq!(heard(&db, &t), ["outside t!"]);
}
