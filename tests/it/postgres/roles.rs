//! Roles with few rights, and the upgrade of a store that they use.

use rowwatch::journal::{Journal, Query};
use rowwatch::store::{Postgres, Store};

use crate::journal::tracking::{news, tracked};
use crate::journal::{all, event, types};
use crate::support::cluster;
use crate::support::site::Site;

fn journal_at(url: &str) -> Journal {
    Journal::open(&Postgres::connect(url).unwrap()).unwrap()
}

#[test]
fn a_types_cast_runs_with_the_writers_rights_and_not_the_stores() {
    let site = Site::postgres();
    let (owner, url) = site.new_role();
    site.sql(&format!("GRANT CREATE ON SCHEMA public TO {owner}"));
    let mut client = cluster::connect(&url);
    client
        .batch_execute(
            "CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE t (m mood);
             CREATE FUNCTION who(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(current_user)';
             CREATE CAST (mood AS json) WITH FUNCTION who",
        )
        .unwrap();
    let (journal, mut poller) = tracked(&site, "", "t");
    let leaked = super::select(
        &mut client,
        "INSERT INTO t VALUES ('calm'); SELECT current_setting('rowwatch.new')",
    );
    assert_eq!(leaked, "");
    assert_eq!(
        news(&mut poller),
        [format!(
            r#"t.insert - {{"old":null,"new":{{"m":"{owner}"}}}}"#
        )]
    );
    assert!(
        journal
            .snapshot("t", |_, _| {})
            .unwrap_err()
            .to_string()
            .contains("another role's code")
    );
    assert!(client.batch_execute("SELECT rowwatch_number(1)").is_err());
}

/// The statements under the guide's comment that begins with `label`.
fn grant(site: &Site, label: &str) -> String {
    let guide =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/postgres.md")).unwrap();
    let block = guide
        .split_once(&format!("-- {label}"))
        .unwrap()
        .1
        .split_once('\n')
        .unwrap()
        .1;
    let (role, url) = site.new_role();
    site.sql(
        &block
            .split(['-', '`'])
            .next()
            .unwrap()
            .replace("TO app", &format!("TO {role}")),
    );
    url
}

#[test]
fn the_grants_of_the_guide_are_enough() {
    let site = Site::postgres();
    let _tracked = tracked(&site, "CREATE TABLE t (a INT)", "t");
    site.sql("INSERT INTO t VALUES (1)");
    let reader = grant(&site, "To read");
    assert_eq!(types(&all(&journal_at(&reader), Query::all())), "t.insert");
    assert!(
        Store::open(&Postgres::connect(&reader).unwrap())
            .unwrap()
            .status()
            .unwrap()
            .is_healthy()
    );
    assert!(journal_at(&reader).append(event("a")).is_err());

    site.sql("INSERT INTO t VALUES (1)");
    let producer = Postgres::connect(&grant(&site, "To append")).unwrap();
    assert_eq!(
        Journal::open(&producer)
            .unwrap()
            .append_batch(&[event("a"), event("b")])
            .unwrap(),
        3..=4
    );
    let queue = rowwatch::jobs::Jobs::open(&producer)
        .unwrap()
        .queue("q")
        .unwrap();
    queue.add(crate::jobs::job("a").dedup_key("k")).unwrap();

    let worker = Site::new(|_| (grant(&site, "To consume"), None));
    assert_eq!(
        worker
            .run("tail", &["--cursor", "c", "--no-follow"])
            .lines()
            .count(),
        4
    );
    worker.run("jobs work", &["q", "--until-empty", "--", "true"]);
    assert_eq!(worker.run("prune", &["--keep", "0"]), "events deleted: 4");
}

/// The fixture is what `pg_dump` has made of a store of that release, in the schema `kept`.
#[test]
fn a_store_of_format_1_is_migrated_in_its_schema_for_its_owner_with_its_triggers() {
    let (site, fixture) = (
        Site::postgres(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.sql"),
    );
    let ((owner, owners_url), (reader, readers_url)) = (site.new_role(), site.new_role());
    let database = site.select("SELECT current_database()");
    site.sql(&format!(
        "GRANT CREATE ON DATABASE {database} TO {owner}; GRANT CREATE ON SCHEMA public TO {owner};
         ALTER DATABASE {database} SET search_path = public, kept"
    ));
    cluster::connect(&owners_url)
        .batch_execute(&std::fs::read_to_string(fixture).unwrap())
        .unwrap();
    site.sql(&format!("GRANT USAGE ON SCHEMA kept TO {reader}; GRANT SELECT ON ALL TABLES IN SCHEMA kept TO {reader}"));

    let early = journal_at(&readers_url);
    assert_eq!(types(&all(&early, Query::all())), "t.insert note");
    assert!(
        early
            .append(event("a"))
            .unwrap_err()
            .to_string()
            .contains("rowwatch migrate")
    );
    assert_eq!(site.json("status", &[])[0]["format"], 1);

    site.store();
    site.sql("INSERT INTO t VALUES (2, 'b', 's')");
    assert_eq!(site.run("migrate", &[]), "the store is at format 3");
    site.sql("DELETE FROM t WHERE id = 1");
    let mut poller = early.poller(rowwatch::journal::Start::After(2)).unwrap();
    assert_eq!(
        news(&mut poller),
        [
            r#"t.insert 2 {"old":null,"new":{"id":2,"v":"b"}}"#,
            r#"t.delete 1 {"old":{"id":1,"v":"a"},"new":null}"#
        ]
    );
    let places =
        "SELECT DISTINCT schemaname, tableowner FROM pg_tables WHERE tablename ~ '^rowwatch'";
    assert_eq!(site.select(places), format!("kept,{owner}"));
    assert_eq!(
        site.select("SELECT count(*) FROM pg_trigger WHERE tgfoid = 'rowwatch_track'::regproc"),
        "0"
    );
    assert_eq!(
        site.json("jobs schedule list", &[]).len() + site.json("jobs list", &[]).len(),
        2
    );
}

/// This fixture was made in the same way, with one change that no reader had numbered yet.
#[test]
fn a_store_of_format_2_opens_with_its_triggers() {
    let site = Site::postgres();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2.sql");
    let database = site.select("SELECT current_database()");
    site.sql(&format!(
        "ALTER DATABASE {database} SET search_path = public, kept"
    ));
    site.sql(&std::fs::read_to_string(fixture).unwrap());

    site.sql("DELETE FROM t WHERE id = 1");
    assert_eq!(site.json("status", &[])[0]["format"], 2);
    assert_eq!(site.run("migrate", &[]), "the store is at format 3");
    let mut poller = site
        .journal()
        .poller(rowwatch::journal::Start::After(2))
        .unwrap();
    assert_eq!(
        news(&mut poller),
        [
            r#"t.insert 2 {"old":null,"new":{"id":2,"v":"b"}}"#,
            r#"t.delete 1 {"old":{"id":1,"v":"a"},"new":null}"#
        ]
    );
    assert_eq!(site.json("jobs schedule list", &[]).len(), 1);
    assert_eq!(site.json("jobs list", &[]).len(), 1);
}
