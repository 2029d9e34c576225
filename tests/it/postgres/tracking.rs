//! Tracked tables beside a busy application.

use std::collections::BTreeMap;
use std::thread;

use rowwatch::journal::{Filter, Query};
use rowwatch::postgres::error::SqlState;
use serde_json::{Value, json};

use crate::journal::tracking::{news, tracked};
use crate::journal::{all, append, event, types};
use crate::support::cluster::Cluster;
use crate::support::site::{Site, while_repeating};

const TABLE: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0), (2, 0)";

#[test]
fn a_tracked_write_waits_for_no_lock_of_ours() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    let (mut first, mut appender) = (site.client(), site.client());
    let mut holds_the_journal = appender.transaction().unwrap();
    journal
        .append_in(&mut holds_the_journal, event("a"))
        .unwrap();

    first
        .batch_execute("BEGIN; SELECT FROM t WHERE id = 1 FOR UPDATE")
        .unwrap();
    thread::scope(|scope| {
        scope.spawn(|| site.sql("UPDATE t SET v = 2 WHERE id = 1"));
        site.await_waiters(1);
        first
            .batch_execute("UPDATE t SET v = 1 WHERE id = 1; COMMIT")
            .unwrap();
    });
    assert!(news(&mut poller).is_empty(), "a reader gives way too");
    holds_the_journal.rollback().unwrap();
    assert_eq!(
        news(&mut poller),
        [
            r#"t.update 1 {"old":{"id":1,"v":0},"new":{"id":1,"v":1}}"#,
            r#"t.update 1 {"old":{"id":1,"v":1},"new":{"id":1,"v":2}}"#
        ]
    );
}

#[test]
fn tracked_changes_and_appends_keep_their_order_at_every_isolation_level() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(&site, TABLE, "t");
    let mut client = site.client();
    for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        site.sql("UPDATE t SET v = 9 WHERE id = 2");
        let mut tx = client.transaction().unwrap();
        tx.batch_execute(&format!(
            "SET TRANSACTION ISOLATION LEVEL {level}; INSERT INTO t VALUES (3, 0)"
        ))
        .unwrap();
        journal.append_in(&mut tx, event("a")).unwrap();
        let mut undone = tx.transaction().unwrap();
        undone.batch_execute("UPDATE t SET v = 1").unwrap();
        journal.append_in(&mut undone, event("undone")).unwrap();
        undone.rollback().unwrap();
        tx.batch_execute("UPDATE t SET v = 1 WHERE id = 3").unwrap();
        let query = Query::all().filter(Filter::new().types(["undone"]));
        journal
            .append_if_in(&mut tx, &[event("b")], &query, None)
            .unwrap();
        tx.batch_execute("DELETE FROM t WHERE id = 3").unwrap();
        tx.commit().unwrap();
        append(&journal, "c");
        assert_eq!(
            types(&poller.poll().unwrap()),
            "t.update t.insert a t.update b t.delete c",
            "{level}"
        );
    }
}

#[test]
fn an_append_on_an_old_snapshot_fails_rather_than_put_a_rows_events_out_of_order() {
    let site = Site::postgres();
    let (journal, _) = tracked(&site, TABLE, "t");
    let mut client = site.client();
    let mut tx = client.transaction().unwrap();
    tx.batch_execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        .unwrap();
    journal.append_in(&mut tx, event("a")).unwrap();
    site.sql("DELETE FROM t WHERE id = 1");
    tx.batch_execute("INSERT INTO t VALUES (1, 1)").unwrap();
    let refusal = journal.append_in(&mut tx, event("b"));
    assert!(
        matches!(refusal, Err(rowwatch::Error::Postgres(it)) if it.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE))
    );
}

/// Each writer locks, inserts, updates, deletes, appends and rolls back at random.
#[test]
fn a_copy_from_a_snapshot_and_the_events_of_four_writers_equals_the_table() {
    let site = Site::postgres();
    site.sql("CREATE TABLE t (id INT PRIMARY KEY, v INT); CREATE TABLE u (v INT); INSERT INTO u VALUES (0);
              INSERT INTO t SELECT n, 0 FROM generate_series(1, 4500) n");
    let journal = site.journal();
    let writer = |seed| {
        let (mut client, mut rng, journal) =
            (site.client(), fastrand::Rng::with_seed(seed), &journal);
        move || {
            let id = 1 + 500 * rng.u32(..9);
            let change = match rng.u8(..4) {
                0 => format!("DELETE FROM t WHERE id = {id}"),
                _ => format!(
                    "INSERT INTO t VALUES ({id}, 0) ON CONFLICT (id) DO UPDATE SET v = t.v + 1"
                ),
            };
            let mut tx = client.transaction().unwrap();
            let other = if rng.bool() {
                "UPDATE u SET v = v + 1"
            } else {
                ""
            };
            tx.batch_execute(&format!(
                "{other}; SELECT FROM t WHERE id = {id} FOR UPDATE; {change}"
            ))
            .unwrap();
            if rng.u8(..4) == 0 {
                journal.append_in(&mut tx, event("a")).unwrap();
            }
            if rng.u8(..4) > 0 {
                tx.commit()
            } else {
                tx.rollback()
            }
            .unwrap();
        }
    };
    let (mut poller, mut heard) = (journal.poller(Default::default()).unwrap(), Vec::new());
    let work = || {
        site.run("track", &["t", "u", "--snapshot"]);
        while heard.len() < 5000 {
            heard.extend(poller.wait().unwrap());
        }
    };
    while_repeating(writer(0), || {
        while_repeating(writer(1), || {
            while_repeating(writer(2), || while_repeating(writer(3), work))
        })
    });
    while let events @ [_, ..] = &poller.poll().unwrap()[..] {
        heard.extend_from_slice(events);
    }
    assert!(
        heard == all(&journal, Query::all()),
        "the reader has skipped an event"
    );

    let mut copy = BTreeMap::new();
    for event in heard.iter().filter(|it| it.event_type().starts_with("t.")) {
        let (change, id): (Value, u32) = (
            event.payload().unwrap(),
            event.key().unwrap().parse().unwrap(),
        );
        let expected = &change[if event.event_type() == "t.snapshot" {
            "new"
        } else {
            "old"
        }];
        assert!(
            copy.insert(id, change["new"].clone())
                .is_none_or(|it| it == *expected),
            "{event:?}"
        );
    }
    let rows = copy
        .iter()
        .filter(|it| !it.1.is_null())
        .map(|(id, row)| format!("{id},{}", row["v"]));
    assert!(Vec::from_iter(rows).join(" ") == site.select("SELECT * FROM t ORDER BY id"));
}

#[test]
fn track_gives_way_to_a_transaction_that_needs_two_tables() {
    let site = Site::postgres();
    site.sql("CREATE TABLE a (v INT); CREATE TABLE b (v INT)");
    site.journal();
    let mut application = site.client();
    application
        .batch_execute("BEGIN; INSERT INTO b VALUES (1)")
        .unwrap();
    thread::scope(|scope| {
        let track = scope.spawn(|| site.run("track", &["a", "b"]));
        site.await_waiters(1);
        site.sql("INSERT INTO b VALUES (2)");
        application
            .batch_execute("INSERT INTO a VALUES (1); COMMIT")
            .unwrap();
        assert_eq!(track.join().unwrap(), "tracking a, b");
    });
}

#[test]
fn json_that_postgresql_cannot_take_apart_is_recorded_as_it_is() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(
        &site,
        r#"CREATE TABLE t (id TEXT PRIMARY KEY, doc JSON, "\u" BYTEA, secret INT)"#,
        "t",
    );
    let doc = r#"["x\u0000\u0000y", "\ud83d", "\\u0000", "\\\u007f", "\u0001"]"#;
    for excluded in [&[][..], &["secret"]] {
        journal.track_excluding("t", excluded).unwrap();
        journal
            .track_changes_only("t", !excluded.is_empty())
            .unwrap();
        site.sql(&format!(r"INSERT INTO t VALUES ('\u' || chr(1), '{doc}', 'a'); UPDATE t SET doc = '1'; DELETE FROM t"));
        let events = poller.poll().unwrap();
        assert_eq!(types(&events), "t.insert t.update t.delete");
        assert!(events.iter().all(|it| it.key() == Some("\\u\x01")));
        assert!(events[..2].iter().all(|it| it.payload_json().contains(doc)));
        assert!(events[0].payload_json().contains(r#""\\u":{"$blob":"61"}"#));
    }
}

#[test]
fn keys_and_values_do_not_follow_the_writers_session() {
    let site = Site::postgres();
    let schema =
        "CREATE TABLE t (id INTERVAL PRIMARY KEY, days DATERANGE, at TIMESTAMPTZ, f FLOAT8)";
    let (_journal, mut poller) = tracked(&site, schema, "t");
    site.sql("SET intervalstyle = iso_8601; SET datestyle = german; SET timezone = 'Asia/Tokyo'; SET extra_float_digits = -5;
              INSERT INTO t VALUES ('1 day', '[2020-01-02,)', '2020-01-01Z', 0.1::float8 + 0.2)");
    let event = poller.poll().unwrap().remove(0);
    let row = json!({"id": "1 day", "days": "[2020-01-02,)", "at": "2020-01-01T00:00:00+00:00", "f": 0.1 + 0.2});
    assert_eq!(
        (event.key(), &event.payload::<Value>().unwrap()["new"]),
        (Some("1 day"), &row)
    );
}

#[test]
fn a_transaction_can_be_prepared_without_notifications_and_a_publication_breaks_nothing() {
    let cluster = Cluster::new("fsync = off\nmax_prepared_transactions = 1\nwal_level = logical");
    let site = Site::new(|_| (cluster.url(), None));
    let (journal, mut poller) = tracked(
        &site,
        &format!("CREATE PUBLICATION p FOR ALL TABLES; {TABLE}"),
        "t",
    );
    let mut client = site.client();
    let mut tx = client.transaction().unwrap();
    tx.batch_execute("SET LOCAL rowwatch.notify = off; DELETE FROM t WHERE id = 1")
        .unwrap();
    journal.append_in(&mut tx, event("a")).unwrap();
    site.desk()
        .queue
        .add_in(&mut tx, crate::jobs::job("a"))
        .unwrap();
    tx.batch_execute("DELETE FROM t; PREPARE TRANSACTION 'p'")
        .unwrap();
    site.sql("COMMIT PREPARED 'p'");
    assert_eq!(types(&poller.poll().unwrap()), "t.delete a t.delete");
    assert_eq!(site.run("prune", &["--keep", "0"]), "events deleted: 3");
    let keyless = "SELECT relname FROM pg_class WHERE relname ~ '^rowwatch' AND relkind = 'r' AND relreplident != 'f' \
                   AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";
    assert_eq!(site.select(keyless), "");
}
