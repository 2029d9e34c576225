//! Tracked tables under other programs' migrations: a reader gets every change, or is told.

use std::time::Duration;

use rowwatch::Error;
use rowwatch::journal::{Journal, Start};
use rowwatch::store::Store;

use super::tracking::{news, tracked};
use super::types;
use crate::support::site::Site;

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, secret)";
const REBUILD: &str =
    "CREATE TABLE n (id INTEGER PRIMARY KEY, x); DROP TABLE t; ALTER TABLE n RENAME TO t";
const DROP_OUR_TABLES: &str = "SELECT group_concat('DROP TABLE \"' || name || '\"', ';') FROM sqlite_master WHERE type = 'table' AND name LIKE 'rowwatch%'";
const RESET: &str = r#"t.reset - {"table":"t"}"#;
const ENDED: &str = r#"t.reset - {"table":null}"#;

fn problems(site: &Site) -> String {
    let problems = site.store().status().unwrap().problems;
    Vec::from_iter(problems.iter().map(ToString::to_string)).join("\n")
}

#[test]
fn a_rebuild_is_told_once_as_it_is_mended() {
    let site = Site::sqlite();
    let (_journal, mut poller) = tracked(&site, TABLE, "t");
    site.sql(&format!("{REBUILD}; INSERT INTO t VALUES (1, 'unseen')"));
    assert!(problems(&site).contains("run `rowwatch migrate`"));
    (0..2).for_each(|_| drop(site.journal()));
    site.sql("DELETE FROM t");
    assert_eq!(
        news(&mut poller),
        [
            RESET,
            r#"t.delete 1 {"old":{"id":1,"x":"unseen"},"new":null}"#
        ]
    );
    assert_eq!(problems(&site), "");
}

#[test]
fn a_mend_that_fails_is_tried_again() {
    use rowwatch::rusqlite::limits::Limit;

    let site = Site::sqlite();
    let db = rowwatch::Database::open(&site.address).unwrap();
    let (_journal, mut poller) = tracked(&site, TABLE, "t");
    Journal::open(&db).unwrap();
    let limit_parameters = |most| {
        db.write_without_transaction(|it| it.set_limit(Limit::SQLITE_LIMIT_VARIABLE_NUMBER, most))
    };
    let usual = limit_parameters(0).unwrap();
    let insert = |id| db.write(|tx| tx.execute_batch(&format!("INSERT INTO t VALUES ({id}, 0)")));
    db.write(|tx| tx.execute_batch(REBUILD)).unwrap();
    insert(1).unwrap();
    limit_parameters(usual).unwrap();
    insert(2).unwrap();
    let second = r#"t.insert 2 {"old":null,"new":{"id":2,"x":0}}"#;
    assert_eq!(news(&mut poller), [RESET, second]);
}

#[test]
fn tracking_again_in_the_migration_itself_tells_too() {
    let site = Site::sqlite();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    let conn = site.connection();
    journal.track_in(&conn, "t").unwrap();
    conn.execute_batch(REBUILD).unwrap();
    journal.track_in(&conn, "t").unwrap();
    assert_eq!(news(&mut poller), [RESET]);
}

#[test]
fn a_table_that_is_gone_is_a_problem_until_it_is_back_or_untracked() {
    let site = Site::sqlite();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    site.sql("DROP TABLE t");
    (0..2).for_each(|_| drop(site.journal()));
    assert_eq!(news(&mut poller), [ENDED]);
    assert!(problems(&site).contains("is gone"));
    site.sql(TABLE);
    site.journal();
    assert_eq!(
        (news(&mut poller), problems(&site)),
        (vec![RESET.into()], "".into())
    );

    site.sql(
        "ALTER TABLE t RENAME TO u; CREATE TABLE n (a); DROP TABLE u; ALTER TABLE n RENAME TO u",
    );
    assert!(problems(&site).contains("is gone"));
    assert!(journal.untrack("t").unwrap());
    assert_eq!(
        (news(&mut poller), problems(&site)),
        (vec![ENDED.into()], "".into())
    );
}

#[test]
fn a_rebuild_without_an_excluded_column_waits_for_a_new_list() {
    let site = Site::sqlite();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    journal.track_excluding("t", &["secret"]).unwrap();
    site.sql(REBUILD);
    let refusal = journal.track("t").unwrap_err().to_string();
    assert!(refusal.contains("say anew what to exclude"), "{refusal}");
    assert!(problems(&site).contains("--exclude-none"));
    site.journal();
    journal.track_excluding("t", &[]).unwrap();
    assert_eq!(news(&mut poller), [ENDED, RESET]);
    assert_eq!(problems(&site), "");
}

#[test]
fn triggers_that_outlive_the_store_are_named_and_taken_back_with_their_exclusions() {
    let site = Site::sqlite();
    let (journal, _) = tracked(
        &site,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, \"it's\", secret)",
        "t",
    );
    journal.track_excluding("t", &["secret"]).unwrap();
    drop(journal);
    site.sql(&site.select(DROP_OUR_TABLES));
    let refusal = Store::open_existing(&site.database())
        .unwrap_err()
        .to_string();
    assert!(refusal.contains(r#"writes to "t" fail"#), "{refusal}");

    let mut poller = site.journal().poller(Start::Beginning).unwrap();
    site.sql("INSERT INTO t VALUES (1, 2, 3)");
    assert_eq!(
        news(&mut poller),
        [RESET, r#"t.insert 1 {"old":null,"new":{"id":1,"it's":2}}"#]
    );
}

#[test]
fn vacuum_is_no_alarm_beside_a_trigger_of_the_program() {
    let site = Site::sqlite();
    let schema = format!("{TABLE}; CREATE TRIGGER own AFTER INSERT ON t BEGIN SELECT 1; END");
    let _tracked = tracked(&site, &schema, "t");
    site.sql("VACUUM");
    assert_eq!(problems(&site), "");
    site.sql("CREATE TRIGGER newer AFTER INSERT ON t BEGIN SELECT 1; END");
    assert!(problems(&site).contains("do not fit"));
}

#[test]
fn the_storage_of_an_extension_that_is_not_loaded_is_not_offered() {
    let site = Site::sqlite();
    site.sql(
        "CREATE TABLE v_chunks (a); CREATE TABLE v_vector_chunks00 (a);
         CREATE TABLE f_notes (a); CREATE VIRTUAL TABLE f USING fts5(a);
         PRAGMA writable_schema = ON;
         INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, 'CREATE VIRTUAL TABLE v USING vec0(e float[4])')",
    );
    assert_eq!(site.journal().untracked_tables().unwrap(), ["f_notes"]);
}

#[test]
fn a_waiting_reader_keeps_out_of_a_migration_but_not_for_ever() {
    let site = Site::sqlite();
    site.sql(TABLE);
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    journal.track("t").unwrap();
    let mut poller = journal.poller(Start::Head).unwrap();
    let mut wait = || {
        poller
            .wait_timeout(Duration::from_millis(20))
            .unwrap()
            .len()
    };
    assert_eq!(wait(), 0);

    let migration = site.connection();
    migration
        .execute_batch("ALTER TABLE t ADD y; BEGIN; SELECT count(*) FROM t")
        .unwrap();
    assert_eq!(wait(), 0);
    migration
        .execute_batch("CREATE TABLE u (a); COMMIT")
        .unwrap();
    store.advance_clock(Duration::from_secs(61)).unwrap();
    assert_eq!(poller.wait().unwrap()[0].event_type(), "t.reset");
}

#[test]
fn a_waiting_reader_mends_a_rebuild_once_writers_are_quiet() {
    let site = Site::sqlite();
    let (_journal, mut poller) = tracked(&site, TABLE, "t");
    let reader = std::thread::spawn(move || poller.wait_timeout(crate::support::PATIENCE));
    site.sql(REBUILD);
    assert_eq!(reader.join().unwrap().unwrap()[0].event_type(), "t.reset");
}

#[test]
fn a_snapshot_beside_writes_gives_a_whole_copy() {
    for key in ["(a)", "(b COLLATE NOCASE DESC, a)) WITHOUT ROWID --"] {
        let site = Site::sqlite();
        let schema = format!(
            "CREATE TABLE t (a INTEGER, b, v, secret, PRIMARY KEY {key})\n;
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 4500)
             INSERT INTO t SELECT i, char(65 + i % 3 + i % 2 * 32), 0, 's' FROM n"
        );
        let (journal, mut poller) = tracked(&site, &schema, "t");
        journal.track_excluding("t", &["secret"]).unwrap();
        let meddle = "UPDATE t SET a = -a WHERE a % 500 = 0; DELETE FROM t WHERE a % 701 = 0; UPDATE t SET v = v + 1 WHERE a % 97 = 0";
        assert!(journal.snapshot("t", |_, _| site.sql(meddle)).unwrap() > 4400);

        let mut copy = std::collections::BTreeMap::new();
        for event in std::iter::from_fn(|| Some(poller.poll().unwrap()).filter(|it| !it.is_empty()))
            .flatten()
        {
            let change: serde_json::Value = event.payload().unwrap();
            copy.remove(&change["old"]["a"].as_i64());
            copy.extend(
                change["new"]["a"]
                    .as_i64()
                    .map(|a| (Some(a), change["new"].to_string())),
            );
        }
        let table =
            "SELECT group_concat(json_object('a', a, 'b', b, 'v', v), '' ORDER BY a) FROM t";
        assert!(
            String::from_iter(copy.into_values()) == site.select(table),
            "{key}"
        );
        assert!(journal.untrack("t").unwrap() && journal.snapshot("t", |_, _| {}).is_err());
    }
}

#[test]
fn a_migration_resets_only_the_tables_that_may_have_changed() {
    for (migration, resets) in [
        ("SELECT 1", ""),
        ("CREATE TABLE other (a); CREATE UNIQUE INDEX i ON t (x)", ""),
        ("UPDATE t SET x = -x", "t.reset"),
        ("DELETE FROM t", "t.reset"),
        ("ALTER TABLE t DROP x", "t.reset"),
        ("ALTER TABLE t DROP x; ALTER TABLE t ADD x", "t.reset"),
        ("ALTER TABLE t DROP secret", "t.reset"),
        (
            "DROP TABLE t; CREATE TABLE t (id INTEGER PRIMARY KEY, secret, x)",
            "t.reset",
        ),
        ("ALTER TABLE t RENAME TO u", "t.reset u.reset"),
    ] {
        let site = Site::sqlite();
        let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, secret, x); INSERT INTO t VALUES (1, 1, 1), (2, 2, 2)";
        let (journal, mut poller) = tracked(&site, schema, "t");
        journal.track_excluding("t", &["secret"]).unwrap();
        let work = || {
            site.sql(migration);
            assert!(matches!(
                site.journal().mend(),
                Err(Error::MigrationUnderWay)
            ));
            assert!(problems(&site).contains("has not ended"));
            Ok::<_, Error>(())
        };
        journal.migrate(work).unwrap();
        assert_eq!(
            (&*types(&poller.poll().unwrap()), &*problems(&site)),
            (resets, ""),
            "{migration}"
        );
        let table = journal.tracked_tables().unwrap().remove(0);
        site.sql(&format!("INSERT INTO {table} (id) VALUES (9)"));
        let news = news(&mut poller);
        assert!(
            news.len() == 1 && !news[0].contains("secret"),
            "{migration}: {news:?}"
        );
    }
}

#[test]
fn an_excluded_column_stays_out_when_a_migration_brings_it_back_or_renames_it() {
    let site = Site::sqlite();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    journal.track_excluding("t", &["secret"]).unwrap();
    let migrate = |sql| {
        journal
            .migrate(|| site.connection().execute_batch(sql))
            .unwrap()
    };
    migrate("ALTER TABLE t DROP secret");
    migrate("ALTER TABLE t ADD secret");
    site.sql("INSERT INTO t VALUES (1, 's')");
    migrate("ALTER TABLE t RENAME secret TO hush");
    site.sql("DELETE FROM t");
    assert_eq!(
        news(&mut poller),
        [
            RESET,
            RESET,
            r#"t.insert 1 {"old":null,"new":{"id":1}}"#,
            ENDED
        ]
    );
    assert!(problems(&site).contains("--exclude-none"));
}

#[test]
fn the_triggers_come_back_after_a_panic_and_after_the_loss_of_the_stores_tables() {
    let site = Site::sqlite();
    let (journal, _) = tracked(
        &site,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, x, secret)",
        "t",
    );
    journal.track_excluding("t", &["secret"]).unwrap();
    let work = || -> rowwatch::Result<()> {
        site.sql(&site.select(DROP_OUR_TABLES));
        panic!("as planned")
    };
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| journal.migrate(work))).is_err()
    );
    site.sql("INSERT INTO t VALUES (1, 2, 3)");
    let mut news = news(&mut journal.poller(Start::Beginning).unwrap());
    news.dedup();
    assert_eq!(
        news,
        [RESET, r#"t.insert 1 {"old":null,"new":{"id":1,"x":2}}"#]
    );
}

#[test]
fn a_migration_resets_a_table_only_if_its_rows_or_columns_have_changed() {
    const SCHEMA: &str = "CREATE TABLE other (z INTEGER PRIMARY KEY);
        CREATE TABLE t (id INTEGER PRIMARY KEY, up REFERENCES other, a, b DEFAULT 7, c);
        INSERT INTO t (id, a) VALUES (1, 'x'), (2, 'y')";
    const GENERATED: &str = "ALTER TABLE t ADD g AS (id + 1)";
    const INDEX: &str = "CREATE INDEX i ON other (z)";
    for (before, migration, resets) in [
        ("", INDEX, ""),
        ("DELETE FROM t WHERE id = 2", INDEX, ""),
        (GENERATED, INDEX, ""),
        ("", "CREATE UNIQUE INDEX i ON t (a)", ""),
        ("", "ALTER TABLE other RENAME TO parent", ""),
        ("", "VACUUM", ""),
        ("", "ALTER TABLE t DROP c; ALTER TABLE t ADD c", ""),
        (
            "UPDATE t SET c = 1",
            "ALTER TABLE t DROP c; ALTER TABLE t ADD c",
            "t.reset",
        ),
        (
            "UPDATE t SET c = 1.0",
            "ALTER TABLE t DROP c; ALTER TABLE t ADD c DEFAULT 1",
            "t.reset",
        ),
        (
            "UPDATE t SET b = id",
            "ALTER TABLE t DROP c; ALTER TABLE t DROP b; ALTER TABLE t ADD b DEFAULT 7; ALTER TABLE t ADD c",
            "t.reset",
        ),
        (
            "",
            "ALTER TABLE t DROP a; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME c TO b; ALTER TABLE t ADD c",
            "t.reset",
        ),
        (
            GENERATED,
            "ALTER TABLE t DROP g; ALTER TABLE t ADD g AS (id + 2)",
            "t.reset",
        ),
    ] {
        let site = Site::sqlite();
        let (journal, mut poller) = tracked(&site, &format!("{SCHEMA}; {before}"), "t");
        journal
            .migrate(|| site.connection().execute_batch(migration))
            .unwrap();
        assert_eq!(
            (&*types(&poller.poll().unwrap()), &*problems(&site)),
            (resets, ""),
            "{before}; {migration}"
        );
    }
}

#[test]
fn many_tables_are_lifted_and_put_back_and_only_the_changed_ones_are_reset() {
    let site = Site::sqlite();
    let names = Vec::from_iter((0..40).map(|it| format!("t{it}")));
    site.sql(&String::from_iter(names.iter().map(|it| {
        format!("CREATE TABLE {it} (id INTEGER PRIMARY KEY, v); INSERT INTO {it} (id) VALUES (1);")
    })));
    let journal = site.journal();
    names.iter().for_each(|it| journal.track(it).unwrap());
    let version = site.select("PRAGMA schema_version");
    journal.track("t0").unwrap();
    assert_eq!(site.select("PRAGMA schema_version"), version);

    let mut poller = journal.poller(Start::Beginning).unwrap();
    let migration = "ALTER TABLE t11 ADD w; DELETE FROM t39";
    journal
        .migrate(|| site.connection().execute_batch(migration))
        .unwrap();
    assert_eq!(types(&poller.poll().unwrap()), "t11.reset t39.reset");
    assert_eq!(problems(&site), "");
}
