//! What the store does by itself, with neither the journal nor jobs.

use rowwatch::Error;
use rowwatch::store::{Backup, Dump, Store};

use crate::support::site::{Site, execute, on_each_backend};

on_each_backend!(
    a_write_is_committed_on_ok_and_rolled_back_on_an_error,
    a_released_dump_is_loaded_whole_or_not_at_all,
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
