//! The store's tables and their format.

use rowwatch::journal::{Journal, Query};
use rowwatch::rusqlite::backup::Progress;
use rowwatch::store::Store;
use rowwatch::{Database, Error};

use super::{all, append, event, types};
use crate::support::site::{Site, on_each_backend};

on_each_backend!(a_newer_format_and_a_missing_table_are_refused);

fn a_newer_format_and_a_missing_table_are_refused(site: &Site) {
    let store = site.store();
    site.sql("UPDATE rowwatch_meta SET format = 99");
    assert!(matches!(
        Journal::open(&store),
        Err(Error::NewerFormat {
            found: 99,
            supported: rowwatch::store::Store::FORMAT,
            ..
        })
    ));
    site.sql("UPDATE rowwatch_meta SET format = 3; DROP TABLE rowwatch_cursors");
    assert_eq!(
        Journal::open(&store).unwrap_err().to_string(),
        "damaged data: the table rowwatch_cursors is missing"
    );
}

#[test]
fn the_store_keeps_to_its_own_names_and_a_read_only_database_gets_none() {
    let site = Site::sqlite();
    site.sql("PRAGMA user_version = 7");
    let read_only = || {
        Database::builder()
            .read_only(true)
            .open(&site.address)
            .unwrap()
    };
    assert!(matches!(Store::open(&read_only()), Err(Error::NoStore)));
    assert!(matches!(
        Store::open_existing(&site.database()),
        Err(Error::NoStore)
    ));

    append(&site.journal(), "a");
    assert_eq!(site.select("PRAGMA user_version"), "7");
    assert_eq!(
        site.select("SELECT name FROM sqlite_master WHERE tbl_name NOT LIKE 'rowwatch%'"),
        "sqlite_sequence"
    );
    let journal = Journal::open(&read_only()).unwrap();
    assert_eq!(types(&all(&journal, Query::all())), "a");
    assert!(matches!(journal.append(event("b")), Err(Error::ReadOnly)));
}

#[cfg(feature = "jobs")]
#[test]
fn no_event_or_job_is_committed_after_sqlite_has_rolled_the_write_back() {
    let db = rowwatch::Database::open_in_memory().unwrap();
    crate::support::write(&db, "CREATE TABLE t(k UNIQUE); INSERT INTO t VALUES (1)");
    let journal = rowwatch::journal::Journal::open(&db).unwrap();
    let queue = rowwatch::jobs::Jobs::open(&db).unwrap().queue("q").unwrap();
    let outcome = db.write(|tx| {
        let _ = tx.execute("INSERT OR ROLLBACK INTO t VALUES (1)", []);
        let _ = queue.add_in(tx, crate::jobs::job("a"));
        journal.append_in(tx, super::event("a"))
    });
    assert!(matches!(outcome, Err(rowwatch::Error::RolledBack)));
    let counts =
        "SELECT count(*) FROM rowwatch_events UNION ALL SELECT count(*) FROM rowwatch_jobs";
    assert_eq!(crate::support::read(&db, counts), "0 0");
}

#[test]
fn a_reader_notices_a_restore_into_its_sqlite_file() {
    let site = Site::sqlite();
    let journal = site.journal();
    let (copy, mut poller) = (
        site.file("copy", b""),
        journal.poller(Default::default()).unwrap(),
    );
    site.connection()
        .backup("main", &copy, None::<fn(Progress)>)
        .unwrap();
    append(&journal, "lost");
    assert_eq!(poller.poll().unwrap().len(), 1);
    site.connection()
        .restore("main", &copy, None::<fn(Progress)>)
        .unwrap();
    append(&journal, "a b");
    assert!(matches!(poller.poll(), Err(Error::Diverged { seq: 1, .. })));
}
