//! Nothing that tracked tables have staged stops the journal, however large, odd or old it is.

use rowwatch::journal::{Filter, Prune, Query};

use super::replica::Replica;
use crate::journal::tracking::{news, tracked};
use crate::journal::{all, append, types};
use crate::support::cluster;
use crate::support::site::Site;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, v TEXT)";
const COUNTS: &str = "SELECT (SELECT count(*) FROM rowwatch_events), count(*) FROM rowwatch_staged";

/// Makes numbering fail at the change with this key, as a full disk or a timeout would.
fn fail_at(site: &Site, key: u32) {
    site.sql(&format!(
        "ALTER TABLE rowwatch_events DROP CONSTRAINT IF EXISTS fails,
         ADD CONSTRAINT fails CHECK (key != '{key}') NOT VALID"
    ));
}

#[test]
fn a_key_of_any_length_has_its_event_and_can_be_looked_up() {
    let site = Site::postgres();
    let (journal, mut poller) = tracked(&site, "CREATE TABLE t (id BYTEA PRIMARY KEY)", "t");
    site.sql(
        "INSERT INTO t SELECT decode(string_agg(md5(n::text), ''), 'hex')
         FROM unnest('{1, 64, 65, 90}'::int[]) size, generate_series(1, size) n GROUP BY size ORDER BY size",
    );
    let events = poller.poll().unwrap();
    let keys = Vec::from_iter(events.iter().map(|it| it.key().unwrap()));
    assert_eq!(
        Vec::from_iter(keys.iter().map(|it| it.len())),
        [32, 2048, 2080, 2880]
    );
    for (key, event) in keys.into_iter().zip(&events) {
        let found = all(&journal, Query::all().filter(Filter::new().keys([key])));
        assert_eq!(found, std::slice::from_ref(event));
    }
}

#[test]
fn a_backlog_is_numbered_in_parts_that_stay_done() {
    let one_transaction = "INSERT INTO t SELECT generate_series(1, 4500)";
    let many = "DO $$ BEGIN FOR n IN 0..44 LOOP
        INSERT INTO t SELECT n * 100 + generate_series(1, 100); COMMIT; END LOOP; END $$";
    for writes in [one_transaction, many] {
        let site = Site::postgres();
        let (journal, _) = tracked(&site, TABLE, "t");
        site.sql(writes);
        fail_at(&site, 2001);
        assert!(journal.head().is_err());
        assert_eq!(site.select(COUNTS), "2000,2500");
        fail_at(&site, 4001);
        assert!(journal.append(crate::journal::event("a")).is_err());
        assert_eq!(site.select(COUNTS), "4000,500");
        fail_at(&site, 0);
        append(&journal, "a");
        let events = all(&journal, Query::all());
        let keys = events
            .iter()
            .map(|it| it.key().map(|it| it.parse().unwrap()));
        assert!(keys.eq((1..=4500).map(Some).chain([None])));
    }
}

#[test]
fn a_transaction_that_is_half_numbered_stays_together() {
    for rest in [500, 2500] {
        let site = Site::postgres();
        let (journal, _) = tracked(&site, TABLE, "t");
        let (mut slow, last) = (site.client(), 2000 + rest);
        slow.batch_execute("BEGIN; INSERT INTO t VALUES (0)")
            .unwrap();
        site.sql(&format!("INSERT INTO t SELECT generate_series(1, {last})"));
        assert_eq!(site.store().status().unwrap().head, 2000);
        slow.batch_execute("COMMIT").unwrap();
        let events = all(&journal, Query::all());
        let keys = events
            .iter()
            .map(|it| it.key().unwrap().parse::<u32>().unwrap());
        assert!(keys.eq((1..=last).chain([0])));
    }
}

#[test]
fn large_changes_make_shorter_parts() {
    let site = Site::postgres();
    let _tracked = tracked(&site, TABLE, "t");
    site.sql("INSERT INTO t SELECT generate_series(1, 6), repeat('x', 1 << 20)");
    assert_eq!(site.store().status().unwrap().head, 4);
}

#[test]
fn status_and_prune_work_while_nothing_can_be_numbered() {
    let site = Site::postgres();
    let (journal, _) = tracked(&site, TABLE, "t");
    append(&journal, "a b");
    fail_at(&site, 1);
    site.sql("INSERT INTO t VALUES (1)");
    assert_eq!(site.store().status().unwrap().head, 2);
    assert_eq!(journal.prune(Prune::keep_last(0)).unwrap(), 2);
}

fn sql_ascii_site() -> Site {
    let site = Site::postgres();
    let name = site.select("SELECT current_database()");
    let mut server = cluster::connect(&cluster::shared());
    for sql in [
        format!("DROP DATABASE {name} (FORCE)"),
        format!("CREATE DATABASE {name} ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0"),
        format!("ALTER DATABASE {name} SET search_path = public, kept"),
    ] {
        server.batch_execute(&sql).unwrap();
    }
    site
}

#[test]
fn a_byte_that_is_not_text_is_replaced_and_stops_nothing() {
    let (site, read) = (sql_ascii_site(), "k\u{fffd}che ü\u{fffd}\u{fffd}");
    let (journal, mut poller) = tracked(&site, "CREATE TABLE t (id TEXT PRIMARY KEY)", "t");
    site.sql(r"INSERT INTO t VALUES (E'k\xfcche \xc3\xbc\xe2\x82')");
    assert_eq!(journal.snapshot("t", |_, _| {}).unwrap(), 1);
    let event = |op| format!(r#"t.{op} {read} {{"old":null,"new":{{"id":"{read}"}}}}"#);
    assert_eq!(news(&mut poller), ["insert", "snapshot"].map(event));
    assert!(site.run("dump", &[]).contains(read));
}

#[test]
fn such_a_byte_in_an_event_of_format_2_is_replaced_by_the_migration() {
    let site = sql_ascii_site();
    site.sql(include_str!("../../fixtures/format-2.sql"));
    site.sql(r"INSERT INTO t VALUES (3, E'\xfc'); SELECT rowwatch_settle()");
    let last = all(&site.journal(), Query::all()).pop().unwrap();
    assert!(last.payload_json().contains("\"v\":\"\u{fffd}\""));
}

#[test]
fn restored_changes_keep_their_order_when_their_transaction_ids_are_given_again() {
    let site = Site::postgres();
    site.sql(TABLE);
    let (mut replica, journal) = (Replica::of(&site, "t"), site.journal());
    site.sql("INSERT INTO t VALUES (1, 'a')");
    site.sql("UPDATE t SET v = 'b'");
    // As a restore does, an older transaction writes rows that bear the id of a newer one.
    let (mut restore, mut later) = (site.client(), site.client());
    let begin = "BEGIN; SELECT pg_current_xact_id()";
    super::select(&mut restore, begin);
    let xid = super::select(&mut later, begin);
    let sql = format!("UPDATE rowwatch_staged SET xid = '{xid}' WHERE type = 't.insert'; COMMIT");
    restore.batch_execute(&sql).unwrap();
    later.batch_execute("DELETE FROM t; COMMIT").unwrap();
    assert_eq!(
        types(&all(&journal, Query::all())),
        "t.insert t.update t.delete"
    );
    replica.check(&site);
}
