//! A copy has the table's values, whatever their types, the session's settings and later DDL.

use std::process::{Command, Stdio};

use rowwatch::journal::{Journal, Query};
use rowwatch::store::Postgres;

use super::replica::Replica;
use crate::journal::tracking::{news, tracked};
use crate::journal::{all, types};
use crate::support::cluster;
use crate::support::site::Site;

const TYPED: &str = "CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (a INT, moods mood[]);
    CREATE DOMAIN couple AS pair; CREATE TABLE t (id INT PRIMARY KEY, p couple, v INT)";
const ROW: &str = "INSERT INTO t VALUES (1, ROW(1, '{calm}')::pair, 2)";
const CONVERT: &str = "ALTER TABLE t ALTER v TYPE INT USING v * 100";
const REPLACE: &str = "ALTER TABLE t ADD w INT; ALTER TABLE t DROP v; ALTER TABLE t RENAME w TO v";

fn version(site: &Site) -> u32 {
    site.select("SHOW server_version_num")
        .parse::<u32>()
        .unwrap()
        / 10_000
}

/// The resets that each change brings when it runs as a migration. The copy must be whole after it.
fn resets_of<const N: usize>(schema: &str, row: &str, changes: [&str; N]) -> [usize; N] {
    let site = Site::postgres();
    site.sql(schema);
    let (mut replica, journal) = (Replica::of(&site, "t"), site.journal());
    site.sql(row);
    changes.map(|change| {
        let migration = || {
            site.sql(change);
            Ok::<_, rowwatch::Error>(())
        };
        journal.migrate(migration).unwrap();
        replica.check(&site);
        std::mem::take(&mut replica.resets)
    })
}

#[test]
fn ddl_that_changes_values_and_no_names_brings_a_reset() {
    let changes = [
        CONVERT,
        REPLACE,
        "ALTER TYPE mood RENAME VALUE 'calm' TO 'still'",
        "ALTER TYPE pair RENAME ATTRIBUTE a TO b",
        "ALTER TYPE pair ADD ATTRIBUTE c INT",
    ];
    assert_eq!(resets_of(TYPED, ROW, changes), [1; 5]);

    let schema = "CREATE TABLE t (id INT PRIMARY KEY, v INT) PARTITION BY LIST (id);
                  CREATE TABLE part PARTITION OF t DEFAULT";
    let aside = "ALTER TABLE t DETACH PARTITION part; UPDATE part SET v = 9; ALTER TABLE t ATTACH PARTITION part DEFAULT";
    let row = "INSERT INTO t VALUES (1, 2)";
    assert_eq!(
        resets_of(schema, row, [CONVERT, aside, "VACUUM FULL t"]),
        [1, 1, 0]
    );
}

#[test]
fn ddl_that_changes_no_value_brings_none() {
    let changes = [
        "ALTER TABLE t ALTER v SET DEFAULT 1, ALTER v SET NOT NULL",
        "VACUUM FULL t",
        "CREATE INDEX ON t (v)",
        "REINDEX TABLE CONCURRENTLY t",
        "ALTER TYPE mood ADD VALUE 'glad' BEFORE 'calm'",
        "TRUNCATE t",
    ];
    assert_eq!(resets_of(TYPED, ROW, changes), [0; 6]);
}

/// Each version is tested with the kinds of generated column that it has.
#[test]
fn generated_columns_have_their_values_and_a_new_expression_brings_a_reset() {
    let version = version(&Site::postgres());
    for kind in &["STORED", "VIRTUAL"][..if version >= 18 { 2 } else { 1 }] {
        let schema = format!(
            "CREATE TABLE t (id INT PRIMARY KEY, it NUMERIC(4, 1) GENERATED ALWAYS AS (id / 3.0) {kind})"
        );
        let rows = "INSERT INTO t VALUES (1), (2); UPDATE t SET id = 4 WHERE id = 1; DELETE FROM t WHERE id = 2";
        let change = match version {
            17.. => "ALTER TABLE t ALTER it SET EXPRESSION AS (id * 2)",
            _ => "ALTER TABLE t DROP it, ADD it NUMERIC(4, 1) GENERATED ALWAYS AS (id * 2) STORED",
        };
        assert_eq!(
            resets_of(&schema, rows, ["SELECT", change, "UPDATE t SET id = 5"]),
            [0, 1, 0]
        );
    }
}

#[test]
fn a_restore_brings_no_reset_unless_the_table_is_then_changed() {
    let site = Site::postgres();
    let schema = format!("{TYPED}; {REPLACE}; {CONVERT}");
    let _tracked = tracked(&site, &schema, "t");
    site.sql(ROW);
    let program = |name| Command::new(cluster::programs().join(name));
    let dump = program("pg_dump")
        .arg(&site.address)
        .output()
        .unwrap()
        .stdout;
    let dump = site.file("dump.sql", &dump);
    for (change, expected) in [
        ("UPDATE t SET v = 3", "t.insert t.update"),
        (CONVERT, "t.insert t.reset"),
        (REPLACE, "t.insert t.reset"),
    ] {
        let restored = Site::postgres();
        let mut psql = program("psql");
        psql.args([
            "-X",
            "-v",
            "ON_ERROR_STOP=1",
            "-f",
            &dump,
            &restored.address,
        ]);
        assert!(psql.stdout(Stdio::null()).status().unwrap().success());
        restored.sql(change);
        assert_eq!(
            types(&all(&restored.journal(), Query::all())),
            expected,
            "{change}"
        );
    }
}

#[test]
fn a_domain_has_the_forms_of_its_base() {
    let site = Site::postgres();
    let schema =
        "CREATE DOMAIN bytes AS BYTEA; CREATE DOMAIN hash AS bytes; CREATE DOMAIN ratio AS FLOAT8;
                  CREATE TABLE t (id hash PRIMARY KEY, r ratio)";
    let (_journal, mut poller) = tracked(&site, schema, "t");
    site.sql("INSERT INTO t VALUES ('a', 'NaN')");
    assert_eq!(
        news(&mut poller),
        [r#"t.insert 61 {"old":null,"new":{"id":{"$blob":"61"},"r":{"$real":"NaN"}}}"#]
    );
}

#[test]
fn a_snapshot_has_each_row_once_under_any_settings() {
    let site = Site::postgres();
    site.sql(&format!(
        "CREATE SCHEMA apart; CREATE EXTENSION citext SCHEMA apart;
         ALTER DATABASE {0} SET datestyle = 'SQL, DMY'; ALTER DATABASE {0} SET timezone = 'Asia/Kolkata';
         ALTER DATABASE {0} SET extra_float_digits = -14; ALTER DATABASE {0} SET standard_conforming_strings = off",
        site.select("SELECT current_database()")
    ));
    let journal = Journal::open(&Postgres::connect(&site.address).unwrap()).unwrap();
    for (table, key) in [
        ("times", "'2020-01-01'::timestamptz + n * '1 s'::interval"),
        ("floats", "(n * 1.3)::float8"),
        (
            "words",
            "(CASE WHEN n > 2000 THEN 'B''' ELSE 'a' || chr(92) END || n)::apart.citext",
        ),
    ] {
        site.sql(&format!(
            "CREATE TABLE {table} AS SELECT {key} AS id FROM generate_series(1, 2100) n;
             ALTER TABLE {table} ADD PRIMARY KEY (id)"
        ));
        journal.track(table).unwrap();
        let never_more = |done, expected| assert!(done <= expected, "{table}");
        assert_eq!(
            journal.snapshot(table, never_more).unwrap(),
            2100,
            "{table}"
        );
    }
}

#[test]
fn format_2s_triggers_are_replaced_with_a_reset_only_where_its_events_were_wrong() {
    let domain = "CREATE DOMAIN bytes AS BYTEA; ALTER TABLE t ALTER v TYPE bytes USING v::bytea;
                  UPDATE rowwatch_tracked SET record = replace(record, '\"v\",\"text', '\"v\",\"bytes')";
    for (change, expected) in [("", "t.insert"), (domain, "t.insert t.reset")] {
        let site = Site::postgres();
        let database = site.select("SELECT current_database()");
        site.sql(&format!(
            "ALTER DATABASE {database} SET search_path = public, kept"
        ));
        site.sql(include_str!("../../fixtures/format-2.sql"));
        site.sql(change);
        assert_eq!(
            types(&all(&site.journal(), Query::all().after(2))),
            expected
        );
        let added = "SELECT count(*) FROM pg_trigger WHERE tgname ~ 'rowwatch_draw'";
        assert_eq!(site.select(added), "2");
    }
}
