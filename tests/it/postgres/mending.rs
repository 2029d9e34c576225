//! Tracked tables under changes to the schema: a reader gets every change, or is told.

use rowwatch::journal::{Journal, Query};
use rowwatch::store::{Postgres, Store};

use crate::journal::tracking::{news, tracked};
use crate::journal::{all, append, types};
use crate::support::site::Site;

const PARTITIONED: &str = "CREATE TABLE t (id INT PRIMARY KEY, v INT) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20)";
const PLAIN: &str = "CREATE TABLE t (id INT PRIMARY KEY, v INT)";

fn problems(site: &Site) -> String {
    let problems = site.store().status().unwrap().problems;
    Vec::from_iter(problems.iter().map(ToString::to_string)).join("\n")
}

#[test]
fn what_changes_rows_without_an_event_is_a_problem_until_it_has_been_told() {
    let rebuild = format!("DROP TABLE t; {PLAIN}");
    let set_aside = "ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old INCLUDING ALL)";
    for (schema, change) in [
        (PLAIN, "ALTER TABLE t DISABLE TRIGGER ALL"),
        (
            PLAIN,
            "ALTER TABLE t DISABLE TRIGGER USER; ALTER TABLE t ENABLE TRIGGER USER",
        ),
        (PLAIN, "DROP TRIGGER \"!rowwatch_image\" ON t"),
        (PLAIN, "ALTER TABLE t ALTER v TYPE TEXT USING 'x'"),
        (
            PLAIN,
            "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (v, id)",
        ),
        (PLAIN, &rebuild),
        (PLAIN, set_aside),
        (PARTITIONED, "ALTER TABLE t DETACH PARTITION high"),
        (PARTITIONED, "DROP TABLE high"),
        (PARTITIONED, "CREATE TABLE more PARTITION OF t DEFAULT"),
        (
            PARTITIONED,
            "ALTER TABLE high DISABLE TRIGGER USER; ALTER TABLE high ENABLE TRIGGER USER",
        ),
    ] {
        let site = Site::postgres();
        let (journal, mut poller) = tracked(&site, schema, "t");
        assert_eq!(problems(&site), "", "{schema}");
        site.sql(change);
        assert!(problems(&site).contains("rowwatch migrate"), "{change}");
        (0..2).for_each(|_| journal.mend().unwrap());
        assert_eq!(
            (news(&mut poller), &*problems(&site)),
            (vec![r#"t.reset - {"table":"t"}"#.into()], ""),
            "{change}"
        );
        site.sql("INSERT INTO t VALUES (1, '1')");
        assert_eq!(types(&poller.poll().unwrap()), "t.insert", "{change}");
        assert!(journal.untrack("t").unwrap());
        assert_eq!(
            site.select("SELECT tgname FROM pg_trigger WHERE tgname ~ 'rowwatch'"),
            "",
            "{change}"
        );
    }
}

#[test]
fn truncating_one_partition_is_a_reset() {
    let site = Site::postgres();
    let (_journal, mut poller) = tracked(&site, PARTITIONED, "t");
    site.sql("TRUNCATE t; INSERT INTO low VALUES (1); UPDATE t SET id = 11; TRUNCATE high");
    assert_eq!(
        types(&poller.poll().unwrap()),
        "t.truncate t.insert t.delete t.insert t.reset"
    );
}

#[test]
fn a_disabled_trigger_is_left_alone_until_a_migration() {
    let site = Site::postgres();
    let (_journal, mut poller) = tracked(&site, PLAIN, "t");
    site.sql("ALTER TABLE t DISABLE TRIGGER USER");
    site.journal();
    assert!(news(&mut poller).is_empty());
    site.sql("ALTER TABLE t ENABLE TRIGGER USER");
    site.journal();
    assert_eq!(types(&poller.poll().unwrap()), "t.reset");
}

#[test]
fn a_table_that_is_renamed_dropped_or_inherited_from_is_followed_or_named() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(&site, PLAIN, "t");
    site.sql("ALTER TABLE t RENAME TO u; CREATE TABLE heir () INHERITS (u)");
    site.journal();
    assert!(problems(&site).contains("track it too"));
    journal.track("heir").unwrap();
    assert_eq!(problems(&site), "");
    site.sql("INSERT INTO heir VALUES (1); DELETE FROM u; DROP TABLE heir");
    (0..2).for_each(|_| drop(site.journal()));
    assert_eq!(
        types(&poller.poll().unwrap()),
        "t.reset u.reset heir.insert heir.delete heir.reset"
    );
    assert!(problems(&site).contains("is gone") && journal.untrack("heir").unwrap());
    assert_eq!(problems(&site), "");
}

#[test]
fn a_dropped_excluded_column_is_no_problem_and_a_renamed_one_is() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(&site, PLAIN, "t");
    journal.track_excluding("t", &["v"]).unwrap();
    for change in ["DROP v", "ADD w INT", "ADD v INT"] {
        site.sql(&format!("ALTER TABLE t {change}"));
        journal.mend().unwrap();
    }
    assert_eq!(
        (&*types(&poller.poll().unwrap()), &*problems(&site)),
        ("t.reset t.reset t.reset", "")
    );
    site.sql("ALTER TABLE t RENAME v TO hush");
    journal.mend().unwrap();
    site.sql("INSERT INTO t VALUES (1, 2, 3)");
    assert_eq!(
        news(&mut poller),
        [r#"t.insert 1 {"old":null,"new":{"id":1,"w":2}}"#]
    );
    assert!(problems(&site).contains("--exclude-none") && journal.track("t").is_err());
}

#[test]
fn a_renamed_schema_stops_no_write_and_a_second_store_cannot_take_a_table() {
    let site = Site::postgres();
    site.sql(&format!("CREATE SCHEMA a; CREATE SCHEMA other; {PLAIN}"));
    let open = |schema: &str| {
        let url = format!("{}&options=-csearch_path%3D{schema}", site.address).replace("?&", "?");
        Store::open(&Postgres::connect(&url).unwrap()).unwrap()
    };
    Journal::open(&open("a"))
        .unwrap()
        .track("public.t")
        .unwrap();
    site.sql("ALTER SCHEMA a RENAME TO b; INSERT INTO t VALUES (1)");
    let journal = Journal::open(&open("b")).unwrap();
    append(&journal, "x");
    assert_eq!(types(&all(&journal, Query::all())), "public.t.insert x");
    assert!(open("b").status().unwrap().location.ends_with(", schema b"));

    let second = Journal::open(&open("other")).unwrap();
    assert!(
        second
            .track("public.t")
            .unwrap_err()
            .to_string()
            .ends_with("in the schema b")
    );
    assert!(!second.untrack("public.t").unwrap() && open("b").status().unwrap().is_healthy());
}

#[cfg(feature = "full")]
#[test]
fn writes_go_on_when_an_orm_drops_the_stores_tables_and_migrate_takes_the_triggers_back() {
    let site = Site::postgres();
    tracked(&site, PLAIN, "t")
        .0
        .track_excluding("t", &["v"])
        .unwrap();
    site.sql(&site.select("SELECT 'DROP TABLE ' || string_agg(tablename, ',') FROM pg_tables WHERE tablename ~ '^rowwatch_'"));
    site.sql("INSERT INTO t VALUES (1, 1)");
    assert!(crate::command::refusal(&mut site.command("status", &[])).contains("rowwatch migrate"));
    site.run("migrate", &[]);
    site.sql("DELETE FROM t");
    assert_eq!(
        news(&mut site.journal().poller(Default::default()).unwrap()),
        [
            r#"t.reset - {"table":"t"}"#,
            r#"t.delete 1 {"old":{"id":1},"new":null}"#
        ]
    );
}

#[cfg(feature = "jobs")]
#[test]
fn sequences_that_start_again_give_no_number_twice() {
    let site = Site::postgres();
    let (journal, _) = tracked(&site, PLAIN, "t");
    append(&journal, "a b");
    site.desk().add(crate::jobs::job("a"));
    let restart =
        "ALTER SEQUENCE rowwatch_seq RESTART; ALTER SEQUENCE rowwatch_jobs_id_seq RESTART";
    site.sql(restart);
    assert_eq!(append(&journal, "c"), 3);
    site.sql(&format!("{restart}; INSERT INTO t VALUES (1)"));
    assert_eq!(
        (
            journal.head().unwrap(),
            site.desk().add(crate::jobs::job("a"))
        ),
        (4, 2)
    );
}
