//! A row's events are in the order of its changes, whoever makes them.

use std::thread;

use rowwatch::Error;
use rowwatch::journal::Query;
use rowwatch::postgres::error::SqlState;
use rowwatch::postgres::{Client, Transaction};
use rowwatch::store::Problem;

use super::replica::Replica;
use crate::journal::tracking::tracked;
use crate::journal::{all, event, types};
use crate::support::site::Site;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, v INT DEFAULT 0)";

fn trigger(when: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {body}; RETURN NEW; END';
         CREATE TRIGGER f {when} EXECUTE FUNCTION f()"
    )
}

fn repeatable_read(client: &mut Client) -> Transaction<'_> {
    let mut tx = client.transaction().unwrap();
    tx.batch_execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        .unwrap();
    tx
}

#[test]
fn a_write_inside_a_statement_comes_after_the_rows_that_the_statement_has_written() {
    let fill = "INSERT INTO t SELECT generate_series(1, 300)";
    let bump = |rows| format!("UPDATE t SET v = v + 1 WHERE {rows}");
    for (schema, writes) in [
        (
            trigger("AFTER INSERT ON t FOR EACH ROW", &bump("id = NEW.id + 1")),
            fill.to_owned(),
        ),
        (
            trigger("BEFORE INSERT ON t FOR EACH ROW", &bump("id = NEW.id - 1")),
            fill.to_owned(),
        ),
        (
            trigger("AFTER INSERT ON t FOR EACH ROW", &bump("NEW.id % 100 = 1")),
            fill.to_owned(),
        ),
        (
            trigger(
                "AFTER DELETE ON t FOR EACH ROW",
                "INSERT INTO t VALUES (OLD.id + 1, 1)",
            ),
            format!("{fill}; DELETE FROM t"),
        ),
        (
            format!(
                "CREATE FUNCTION f(n INT) RETURNS INT LANGUAGE sql AS '{} RETURNING v'",
                bump("id = n")
            ),
            "INSERT INTO t SELECT n, f(n - 1) FROM generate_series(1, 300) n".to_owned(),
        ),
    ] {
        let site = Site::postgres();
        site.sql(&format!("{TABLE}; {schema}"));
        let mut replica = Replica::of(&site, "t");
        site.sql(&writes);
        assert_eq!(
            site.select("SELECT count(*) FROM rowwatch_staged WHERE type = ''"),
            "0"
        );
        replica.check(&site);
        assert_eq!(replica.resets, 0, "{schema}");
    }
}

#[test]
fn rows_that_a_trigger_adds_during_a_truncate_bring_a_reset() {
    let site = Site::postgres();
    let refill = trigger("AFTER TRUNCATE ON other", "INSERT INTO t VALUES (1)");
    site.sql(&format!("{TABLE}; CREATE TABLE other (); {refill}"));
    let mut replica = Replica::of(&site, "t");
    site.sql("TRUNCATE other, t");
    replica.check(&site);
    assert_eq!(replica.resets, 1);
}

#[test]
fn bulk_writes_of_serializable_transactions_do_not_clash_over_our_tables() {
    let site = Site::postgres();
    site.sql(TABLE);
    let (mut replica, mut clients) = (Replica::of(&site, "t"), [site.client(), site.client()]);
    for turn in 0..4 {
        let begin = ["BEGIN ISOLATION LEVEL SERIALIZABLE;", ""][turn / 2];
        let sql = format!("{begin} INSERT INTO t SELECT {turn} * 1000 + generate_series(1, 300)");
        clients[turn % 2].batch_execute(&sql).unwrap();
    }
    for client in &mut clients {
        client.batch_execute("COMMIT").unwrap();
    }
    replica.check(&site);
}

#[test]
fn an_append_on_an_old_snapshot_that_has_to_wait_comes_after_earlier_commits() {
    let site = Site::postgres();
    site.sql(TABLE);
    let (mut replica, journal) = (Replica::of(&site, "t"), site.journal());
    let (mut holder, mut client) = (site.client(), site.client());
    let mut holding = holder.transaction().unwrap();
    journal.append_in(&mut holding, event("a")).unwrap();
    site.sql("INSERT INTO t VALUES (1)");
    let mut tx = repeatable_read(&mut client);
    tx.batch_execute("UPDATE t SET v = 1").unwrap();
    let pid: i32 = tx.query_one("SELECT pg_backend_pid()", &[]).unwrap().get(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            journal.append_in(&mut tx, event("b")).unwrap();
            tx.commit().unwrap();
        });
        let waits = format!("SELECT count(*) FROM pg_locks WHERE pid = {pid} AND NOT granted");
        crate::support::site::eventually(|| site.select(&waits) == "1");
        holding.commit().unwrap();
    });
    assert_eq!(types(&all(&journal, Query::all())), "a t.insert t.update b");
    replica.check(&site);
}

#[test]
fn a_second_append_on_an_old_snapshot_fails_only_if_it_would_overtake_a_change_that_matters() {
    for (theirs, ours, fails) in [
        ("TRUNCATE t", "INSERT INTO t VALUES (5)", true),
        ("INSERT INTO t VALUES (5)", "TRUNCATE t", true),
        ("UPDATE t SET id = 2", "INSERT INTO t VALUES (1)", true),
        ("DELETE FROM t", "INSERT INTO t VALUES (5)", false),
        ("TRUNCATE t", "SELECT", false),
    ] {
        let site = Site::postgres();
        site.sql(TABLE);
        let (mut replica, journal) = (Replica::of(&site, "t"), site.journal());
        site.sql("INSERT INTO t VALUES (1)");
        let mut client = site.client();
        let mut tx = repeatable_read(&mut client);
        journal.append_in(&mut tx, event("a")).unwrap();
        site.sql(theirs);
        tx.batch_execute(ours).unwrap();
        match journal.append_in(&mut tx, event("b")) {
            Ok(_) if !fails => tx.commit().unwrap(),
            Err(Error::Postgres(it)) if fails => {
                assert_eq!(it.code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE));
                tx.rollback().unwrap();
            }
            other => panic!("{theirs}; {ours}: {other:?}"),
        }
        replica.check(&site);
    }
}

#[test]
fn a_deferrable_key_is_refused_and_is_a_problem_if_it_comes_later() {
    let site = Site::postgres();
    let schema = format!("{TABLE}; CREATE TABLE d (id INT PRIMARY KEY DEFERRABLE)");
    let (journal, mut poller) = tracked(&site, &schema, "t");
    assert!(
        journal
            .track("d")
            .unwrap_err()
            .to_string()
            .contains("NOT DEFERRABLE")
    );

    let rekey = |how| {
        site.sql(&format!(
            "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id) {how}"
        ));
        journal.mend().unwrap();
        site.store().status().unwrap().problems
    };
    assert!(matches!(
        rekey("DEFERRABLE")[..],
        [Problem::DeferrableKey { .. }]
    ));
    assert!(journal.snapshot("t", |_, _| {}).is_err());
    assert_eq!(rekey(""), []);
    assert_eq!(types(&poller.poll().unwrap()), "t.reset t.reset");
}

#[test]
fn track_warns_of_a_table_that_a_crash_would_empty() {
    let site = Site::postgres();
    site.sql("CREATE UNLOGGED TABLE t (id INT PRIMARY KEY)");
    let output = site.command("track", &["t"]).output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("SET LOGGED"));
}
