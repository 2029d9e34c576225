//! Tracked tables.

use rowwatch::Error;
use rowwatch::journal::{Journal, Poller, Prune, Start};
use serde_json::{Value, json};

use crate::support::site::{Site, on_each_backend};
use crate::support::write;

on_each_backend!(
    any_programs_writes_become_events,
    odd_names_and_composite_keys_stay_text,
    blobs_floats_and_big_integers_are_exact,
    an_excluded_column_stays_out_even_when_renamed,
    an_update_can_have_only_what_it_changed,
    a_wide_table_is_tracked,
    only_ordinary_tables_can_be_tracked,
);

pub fn tracked(site: &Site, schema: &str, table: &str) -> (Journal, Poller) {
    site.sql(schema);
    let journal = site.journal();
    journal.track(table).unwrap();
    let poller = journal.poller(Start::Head).unwrap();
    (journal, poller)
}

/// `TYPE KEY PAYLOAD` for each new event.
pub fn news(poller: &mut Poller) -> Vec<String> {
    let events = poller.poll().unwrap();
    events
        .iter()
        .map(|it| {
            format!(
                "{} {} {}",
                it.event_type(),
                it.key().unwrap_or("-"),
                it.payload_json()
            )
        })
        .collect()
}

fn any_programs_writes_become_events(site: &Site) {
    let (journal, mut poller) = tracked(
        site,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); CREATE TABLE u (a INT)",
        "t",
    );
    journal.track("t").unwrap();
    site.sql("BEGIN; INSERT INTO t VALUES (9, 'undone'); ROLLBACK");
    site.sql("INSERT INTO t VALUES (1, 'a'); INSERT INTO u VALUES (1); UPDATE t SET id = 2, v = NULL; DELETE FROM t");
    assert_eq!(
        news(&mut poller),
        [
            r#"t.insert 1 {"old":null,"new":{"id":1,"v":"a"}}"#,
            r#"t.update 2 {"old":{"id":1,"v":"a"},"new":{"id":2,"v":null}}"#,
            r#"t.delete 2 {"old":{"id":2,"v":null},"new":null}"#,
        ]
    );
    let moved = super::all(&journal, Default::default()).remove(1);
    assert_eq!(moved.metadata().unwrap(), Some(json!({"old_key": "1"})));
    assert_eq!(
        (
            journal.tracked_tables().unwrap(),
            journal.untracked_tables().unwrap()
        ),
        (vec!["t".into()], vec!["u".into()])
    );

    journal.prune(Prune::keep_last(0)).unwrap();
    site.sql("ALTER TABLE t ADD COLUMN w INT DEFAULT 5");
    site.journal();
    assert_eq!(news(&mut poller), [r#"t.reset - {"table":"t"}"#]);
    site.sql("INSERT INTO t (id) VALUES (3)");
    assert_eq!(
        news(&mut poller),
        [r#"t.insert 3 {"old":null,"new":{"id":3,"v":null,"w":5}}"#]
    );

    assert!(journal.untrack("t").unwrap() && !journal.untrack("t").unwrap());
    site.sql("DELETE FROM t; ALTER TABLE t DROP COLUMN w");
    assert!(news(&mut poller).is_empty() && journal.tracked_tables().unwrap().is_empty());
}

fn odd_names_and_composite_keys_stay_text(site: &Site) {
    let table = r#""it's; ""é"" ?1 %s""#;
    let schema = format!(
        r#"CREATE TABLE {table} ("a'b" TEXT, "new" INT, "x""\y" TEXT, PRIMARY KEY ("new", "a'b"))"#
    );
    let (_journal, mut poller) = tracked(site, &schema, r#"it's; "é" ?1 %s"#);
    site.sql(&format!(
        "INSERT INTO {table} VALUES ('\"', 2, '{{\"a\":\n1}}')"
    ));
    let expected = r#"it's; "é" ?1 %s.insert [2,"\""] {"old":null,"new":{"a'b":"\"","new":2,"x\"\\y":"{\"a\":\n1}"}}"#;
    assert_eq!(news(&mut poller), [expected]);
}

fn blobs_floats_and_big_integers_are_exact(site: &Site) {
    let (blob, infinity) = if site.is_sqlite() {
        ("x'00ff'", "-9e999")
    } else {
        (r"'\x00ff'", "'-Infinity'")
    };
    let (_journal, mut poller) = tracked(
        site,
        "CREATE TABLE t (id BYTEA PRIMARY KEY, n BIGINT, f FLOAT8, g FLOAT8)",
        "t",
    );
    site.sql(&format!(
        "INSERT INTO t VALUES ({blob}, -9223372036854775807, 0.30000000000000004, {infinity})"
    ));
    let event = poller.poll().unwrap().remove(0);
    let row = json!({"id": {"$blob": "00ff"}, "n": -i64::MAX, "f": 0.1 + 0.2, "g": {"$real": "-Infinity"}});
    assert_eq!(
        (event.key(), &event.payload::<Value>().unwrap()["new"]),
        (Some("00ff"), &row)
    );
}

fn an_excluded_column_stays_out_even_when_renamed(site: &Site) {
    let (journal, mut poller) = tracked(
        site,
        "CREATE TABLE t (id INT PRIMARY KEY, secret TEXT)",
        "t",
    );
    assert!(matches!(
        journal.track_excluding("t", &["typo"]),
        Err(Error::NotFound { what: "column", .. })
    ));
    assert!(matches!(
        journal.track_excluding("t", &["id"]),
        Err(Error::InvalidArgument { .. })
    ));
    journal.track_excluding("t", &["secret"]).unwrap();
    journal.track("t").unwrap();
    site.sql("INSERT INTO t VALUES (1, 's'); ALTER TABLE t RENAME COLUMN secret TO hush");
    site.journal();
    site.sql("DELETE FROM t");
    assert_eq!(
        news(&mut poller),
        [
            r#"t.insert 1 {"old":null,"new":{"id":1}}"#,
            r#"t.delete 1 {"old":{"id":1},"new":null}"#
        ]
    );
}

fn an_update_can_have_only_what_it_changed(site: &Site) {
    let schema = "CREATE TABLE t (big TEXT, id INT PRIMARY KEY, n INT, secret INT); INSERT INTO t VALUES ('a', 1, NULL, 0)";
    let (journal, mut poller) = tracked(site, schema, "t");
    journal.track_changes_only("t", true).unwrap();
    journal.track_excluding("t", &["secret"]).unwrap();
    site.sql("UPDATE t SET n = 1; UPDATE t SET n = n, secret = 1; UPDATE t SET big = 'A', n = NULL; UPDATE t SET id = 2");
    assert!(site.store().status().unwrap().tracked[0].changes_only);
    journal.track_changes_only("t", false).unwrap();
    site.sql("UPDATE t SET n = n");
    assert_eq!(
        news(&mut poller),
        [
            r#"t.update 1 {"old":{"id":1,"n":null},"new":{"id":1,"n":1}}"#,
            r#"t.update 1 {"old":{"big":"a","id":1,"n":1},"new":{"big":"A","id":1,"n":null}}"#,
            r#"t.update 2 {"old":{"big":"A","id":1,"n":null},"new":{"big":"A","id":2,"n":null}}"#,
            r#"t.update 2 {"old":{"big":"A","id":2,"n":null},"new":{"big":"A","id":2,"n":null}}"#,
        ]
    );
}

#[test]
fn a_change_of_case_or_of_type_is_a_change_and_a_blob_beside_it_stays_out() {
    let site = Site::sqlite();
    let schema =
        "CREATE TABLE t (a COLLATE NOCASE, b, c); INSERT INTO t VALUES ('a', 1, zeroblob(5000000))";
    let (journal, mut poller) = tracked(&site, schema, "t");
    journal.track_changes_only("t", true).unwrap();
    site.sql("UPDATE t SET a = 'A', b = 1.0");
    assert_eq!(
        news(&mut poller),
        [r#"t.update 1 {"old":{"a":"a","b":1},"new":{"a":"A","b":1.0}}"#]
    );
}

fn a_wide_table_is_tracked(site: &Site) {
    let width = crate::support::size(150, 1200);
    let columns = Vec::from_iter((0..width).map(|it| format!("c{it} INT DEFAULT {it}"))).join(", ");
    let (journal, mut poller) = tracked(site, &format!("CREATE TABLE t ({columns})"), "t");
    journal.track_changes_only("t", true).unwrap();
    site.sql("INSERT INTO t DEFAULT VALUES");
    let payload: Value = poller.poll().unwrap()[0].payload().unwrap();
    assert_eq!(
        payload["new"],
        Value::from_iter((0..width).map(|it| (format!("c{it}"), it)))
    );
}

fn only_ordinary_tables_can_be_tracked(site: &Site) {
    site.sql("CREATE VIEW v AS SELECT 1 AS a");
    let journal = site.journal();
    assert!(matches!(
        journal.track("absent"),
        Err(Error::NotFound { .. })
    ));
    for table in ["v", "rowwatch_events"] {
        assert!(
            matches!(journal.track(table), Err(Error::InvalidArgument { .. })),
            "{table}"
        );
    }
}

#[test]
fn rows_that_replace_evicts_are_reported_first() {
    let site = Site::sqlite();
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, v); CREATE UNIQUE INDEX i ON t (lower(v) DESC) WHERE v >= 'A';
                  INSERT INTO t VALUES (1, 'a'), (2, 'b')";
    let (_journal, mut poller) = tracked(&site, schema, "T");
    site.sql("INSERT OR IGNORE INTO t VALUES (1, 'z'); REPLACE INTO t VALUES (1, 'B')");
    let kinds = Vec::from_iter(news(&mut poller).iter().map(|it| it[..10].to_owned()));
    assert_eq!(kinds, ["t.delete 1", "t.delete 2", "t.insert 1"]);
}

#[test]
fn a_default_that_replaces_a_null_can_evict_through_an_expression() {
    let site = Site::sqlite();
    let schema = "CREATE TABLE t (v NOT NULL DEFAULT 1); CREATE UNIQUE INDEX i ON t (abs(v)); INSERT INTO t VALUES (-1)";
    let (_journal, mut poller) = tracked(&site, schema, "t");
    site.sql("REPLACE INTO t VALUES (NULL)");
    assert_eq!(
        news(&mut poller)[0],
        r#"t.delete 1 {"old":{"v":-1},"new":null}"#
    );
}

#[test]
fn a_migration_through_the_database_is_followed_at_once() {
    let site = Site::sqlite();
    let db = site.database();
    write(&db, "CREATE TABLE t (a PRIMARY KEY, b) WITHOUT ROWID");
    let journal = Journal::open(&db).unwrap();
    journal.track("t").unwrap();
    let mut poller = journal.poller(Start::Head).unwrap();
    for (migration, expected) in [
        ("ALTER TABLE t ADD c", r#"{"a":1,"b":null,"c":null}"#),
        (
            "ALTER TABLE t RENAME b TO d",
            r#"{"a":1,"d":null,"c":null}"#,
        ),
        (
            "CREATE TABLE n (a PRIMARY KEY, e); DROP TABLE t; ALTER TABLE n RENAME TO t",
            r#"{"a":1,"e":null}"#,
        ),
    ] {
        write(&db, migration);
        assert_eq!(news(&mut poller), [r#"t.reset - {"table":"t"}"#]);
        site.sql("INSERT INTO t (a) VALUES (1); DELETE FROM t");
        assert_eq!(
            news(&mut poller)[0],
            format!(r#"t.insert 1 {{"old":null,"new":{expected}}}"#)
        );
    }
    db.write(|tx| {
        journal.untrack_in(tx, "t")?;
        tx.execute_batch("ALTER TABLE t DROP e")?;
        journal.track_in(tx, "t")
    })
    .unwrap();
    write(&db, "ALTER TABLE t RENAME TO u");
    assert_eq!(
        news(&mut poller),
        [r#"t.reset - {"table":"u"}"#, r#"u.reset - {"table":"u"}"#]
    );
    site.sql("INSERT INTO u VALUES (1)");
    assert_eq!(
        news(&mut poller),
        [r#"u.insert 1 {"old":null,"new":{"a":1}}"#]
    );
}

#[test]
fn tables_that_swap_their_names_keep_their_exclusions() {
    let site = Site::sqlite();
    let (journal, mut poller) =
        tracked(&site, "CREATE TABLE a (x); CREATE TABLE b (y, secret)", "a");
    journal.track_excluding("b", &["secret"]).unwrap();
    site.sql("ALTER TABLE a RENAME TO c; ALTER TABLE b RENAME TO a; ALTER TABLE c RENAME TO b");
    let problems = || site.store().status().unwrap().problems.len();
    assert_eq!(problems(), 2);
    site.journal();
    assert_eq!(
        news(&mut poller).len(),
        4,
        "a reset under each old and each new name"
    );
    site.sql("INSERT INTO a VALUES (1, 2); INSERT INTO b VALUES (3)");
    assert_eq!(
        news(&mut poller),
        [
            r#"a.insert 1 {"old":null,"new":{"y":1}}"#,
            r#"b.insert 1 {"old":null,"new":{"x":3}}"#
        ]
    );
    assert_eq!(problems(), 0);
}

#[test]
fn evictions_are_exact_beside_partial_indexes_triggers_and_leftovers() {
    let site = Site::sqlite();
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, doc);
        CREATE UNIQUE INDEX i ON t (doc ->> 'a') WHERE json_valid(t.doc);
        INSERT INTO t VALUES (1, '{\"a\":1}');
        CREATE TRIGGER twin BEFORE INSERT ON t WHEN new.id < 10 BEGIN INSERT INTO t VALUES (new.id + 10, 'plain'); END";
    let (_journal, mut poller) = tracked(&site, schema, "t");
    site.sql("INSERT INTO \"rowwatch_clashes:t\" VALUES (7, '7', '{}', 0); REPLACE INTO t VALUES (2, '{\"a\":1}')");
    let kinds = Vec::from_iter(news(&mut poller).iter().map(|it| it[..11].to_owned()));
    assert_eq!(kinds, ["t.insert 12", "t.delete 1 ", "t.insert 2 "]);
}

#[test]
fn a_write_needs_no_scan_and_no_temporary_table_even_after_a_unique_index_is_dropped() {
    use rowwatch::rusqlite::StatementStatus::FullscanStep;
    let site = Site::sqlite();
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, e UNIQUE, f); CREATE UNIQUE INDEX i ON t (f);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 500) INSERT INTO t SELECT i, i, i FROM n";
    let (_journal, mut poller) = tracked(&site, schema, "t");
    let conn = site.connection();
    let writes = [
        "REPLACE INTO t VALUES (1, 2, 3)",
        "UPDATE t SET e = -e, f = -f WHERE id = 9",
    ];
    for sql in writes {
        let program = crate::support::select(&conn, &format!("EXPLAIN {sql}")).unwrap();
        assert!(!program.contains("OpenEphemeral"), "{sql}");
    }
    // VACUUM moves the index in the schema.
    for (change, evicted) in [("VACUUM", 3), ("DROP INDEX i", 1)] {
        conn.execute_batch(change).unwrap();
        let mut replace = conn.prepare(writes[0]).unwrap();
        replace.execute([]).unwrap();
        assert!(replace.get_status(FullscanStep) < 200);
        assert_eq!(news(&mut poller).len(), evicted + 1);
    }
}

#[test]
fn a_snapshot_needs_no_collation_of_the_programs_and_says_when_it_needs_a_function() {
    use rowwatch::rusqlite::functions::FunctionFlags;

    let site = Site::sqlite();
    let app = site.connection();
    app.create_collation("app", |a, b| b.cmp(a)).unwrap();
    app.create_scalar_function("twice", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
        Ok(2 * call.get::<i64>(0)?)
    })
    .unwrap();
    app.execute_batch(
        "CREATE TABLE sorted (k TEXT COLLATE app PRIMARY KEY, v COLLATE app); CREATE INDEX i ON sorted (v);
         INSERT INTO sorted VALUES ('a', 1.5);
         CREATE TABLE computed (id INTEGER PRIMARY KEY, v AS (twice(id)), w AS (twice(id)) STORED);
         INSERT INTO computed (id) VALUES (3);
         CREATE TABLE clustered (k TEXT COLLATE app PRIMARY KEY) WITHOUT ROWID",
    )
    .unwrap();
    let journal = site.journal();
    let mut poller = journal.poller(rowwatch::journal::Start::Beginning).unwrap();
    let snapshot = |table, excluded| {
        journal.track_excluding(table, excluded)?;
        journal.snapshot(table, |_, _| {})
    };
    assert_eq!(snapshot("sorted", &[]).unwrap(), 1);
    for table in ["computed", "clustered"] {
        let complaint = snapshot(table, &[]).unwrap_err().to_string();
        assert!(
            complaint.contains("only the application has"),
            "{complaint}"
        );
    }
    assert_eq!(snapshot("computed", &["v"]).unwrap(), 1);
    assert_eq!(
        news(&mut poller),
        [
            r#"sorted.snapshot a {"old":null,"new":{"k":"a","v":1.5}}"#,
            r#"computed.snapshot 3 {"old":null,"new":{"id":3,"w":6}}"#
        ]
    );
}
