//! What the store does by itself, with neither the journal nor jobs.

use rowwatch::Error;
use rowwatch::store::{Backup, Dump, Store};

use crate::support::site::{Site, execute, on_each_backend};

on_each_backend!(
    a_write_is_committed_on_ok_and_rolled_back_on_an_error,
    a_released_dump_is_loaded_whole_or_not_at_all,
    #[cfg(all(feature = "journal", feature = "jobs"))]
    a_transaction_of_another_database_is_refused,
);

const DUMP: &str = include_str!("../fixtures/format-2.jsonl");

fn a_write_is_committed_on_ok_and_rolled_back_on_an_error(site: &Site) {
    let store = site.store();
    site.sql("CREATE TABLE t (v INTEGER)");
    let insert = |value| format!("INSERT INTO t VALUES ({value})");
    store.write(|tx| execute(tx, &insert(1))).unwrap();
    let failed = store.write(|tx| execute(tx, &insert(2)).and(Err::<(), _>(Error::Closed)));
    assert!(matches!(failed, Err(Error::Closed)));
    assert_eq!(site.select("SELECT v FROM t"), "1");
}

fn a_released_dump_is_loaded_whole_or_not_at_all(site: &Site) {
    let store = site.store();
    let (cut_short, _) = DUMP.trim_end().rsplit_once('\n').unwrap();
    let refused = store.load(cut_short.as_bytes());
    assert!(matches!(refused, Err(Error::BadRecord { .. })));
    assert_eq!(store.status().unwrap().head, 0);

    let rows = store.load(DUMP.as_bytes()).unwrap();
    assert!(store.status().unwrap().head > 0);
    assert_eq!(store.dump(Dump::all(), std::io::sink()).unwrap(), rows);
}

#[test]
fn a_backup_opens_as_the_same_store() {
    let (site, copy) = (Site::sqlite(), Site::sqlite());
    let store = site.store();
    store.load(DUMP.as_bytes()).unwrap();
    Backup::to(&copy.address).run(&store).unwrap();
    let restored = Store::open_existing(&copy.database()).unwrap();
    let [before, after] = [store, restored].map(|it| it.status().unwrap());
    assert_eq!(
        (after.head, after.cursors.len(), after.dead_letters),
        (before.head, before.cursors.len(), before.dead_letters)
    );
}

#[cfg(all(feature = "journal", feature = "jobs"))]
#[track_caller]
fn assert_refused(outcome: rowwatch::Result<u64>) {
    let complaint = outcome.unwrap_err().to_string();
    assert!(complaint.contains("on another database"), "{complaint}");
}

#[cfg(all(feature = "journal", feature = "jobs"))]
fn a_transaction_of_another_database_is_refused(site: &Site) {
    use crate::jobs::job;
    use crate::journal::event;

    let (journal, desk) = (site.journal(), site.desk());
    #[cfg(feature = "postgres")]
    let others = [Site::sqlite(), Site::postgres()];
    #[cfg(not(feature = "postgres"))]
    let others = [Site::sqlite()];
    for other in &others {
        let append_on = |site: &Site| {
            #[cfg(feature = "postgres")]
            if !site.is_sqlite() {
                return journal.append_in(&mut site.client().transaction()?, event("a"));
            }
            journal.append_in(&site.connection(), event("a"))
        };
        assert_refused(append_on(other));
        let store = other.store();
        assert_refused(append_on(other));
        assert_refused(store.write(|tx| journal.append_in(tx, event("a"))));
        assert_refused(store.write(|tx| desk.queue.add_in(tx, job("a"))));
        assert_eq!(store.status().unwrap().head, 0);
        append_on(site).unwrap();
        site.store()
            .write(|tx| desk.queue.add_in(tx, job("a")))
            .unwrap();
    }
}

#[cfg(all(feature = "journal", feature = "jobs"))]
#[test]
fn stores_in_memory_are_told_apart_and_an_attached_one_is_found() {
    use crate::journal::event;

    let [first, second] = [(); 2].map(|()| rowwatch::Database::open_in_memory().unwrap());
    let [journal, _] = [&first, &second].map(|it| rowwatch::journal::Journal::open(it).unwrap());
    assert_refused(second.write(|tx| journal.append_in(tx, event("a"))));
    first.write(|tx| journal.append_in(tx, event("a"))).unwrap();

    let (site, main) = (Site::sqlite(), Site::sqlite());
    let (journal, conn) = (site.journal(), main.connection());
    conn.execute("ATTACH ? AS store", [&site.address]).unwrap();
    assert_eq!(journal.append_in(&conn, event("a")).unwrap(), 1);
}

#[test]
fn a_lock_is_worth_retrying_and_a_mistake_or_an_unknown_outcome_is_not() {
    let site = Site::sqlite();
    let impatient = rowwatch::Database::builder().busy_timeout(std::time::Duration::ZERO);
    let store = Store::open(&impatient.open(&site.address).unwrap()).unwrap();
    let run = |sql| store.write(|tx| execute(tx, sql)).unwrap_err();
    assert!(!run("not SQL").is_retryable() && !Error::OutcomeUnknown.is_retryable());
    let holder = site.connection();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert!(run("CREATE TABLE t (v)").is_retryable());
}

#[cfg(feature = "postgres")]
#[test]
fn postgres_errors_are_worth_retrying_by_their_state() {
    let site = Site::postgres();
    let store = site.store();
    for (condition, is_retryable) in [
        ("serialization_failure", true),
        ("deadlock_detected", true),
        ("lock_not_available", true),
        ("unique_violation", false),
        ("insufficient_privilege", false),
    ] {
        let raise = format!("DO $$ BEGIN RAISE {condition}; END $$");
        let error = store.write(|tx| execute(tx, &raise)).unwrap_err();
        assert_eq!(error.is_retryable(), is_retryable, "{condition}");
    }
}
