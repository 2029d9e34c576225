//! The fixtures of each format keep opening. Those of a released format never change.

use rowwatch::journal::Query;

use super::operations::{FIXTURES, check};
use crate::journal::{all, types};
use crate::support::site::{Site, on_each_backend};

on_each_backend!(a_dump_of_format_1_loads, a_dump_of_format_2_loads);

#[test]
fn a_file_of_format_1_opens() {
    let site = Site::sqlite();
    std::fs::copy(format!("{FIXTURES}/format-1.db"), &site.address).unwrap();
    let dump = std::fs::read_to_string(format!("{FIXTURES}/format-1.jsonl")).unwrap();
    assert_eq!(site.run("dump", &[]), dump.trim_end());
    let status = site.command("status", &["--json"]).output().unwrap().stdout;
    assert!(status.starts_with(br#"{"format":1,"#));
    assert!(status.ends_with(b"\"problems\":[{\"kind\":\"dead_letters\"}]}\n"));
    assert_eq!(
        site.json("tail", &["--no-follow", "--since", "2020-01-01"])
            .len(),
        3
    );
    assert_eq!(site.json("jobs list", &[]).len(), 2);
    assert_eq!(site.select("SELECT format FROM rowwatch_meta"), "1");

    assert_eq!(site.run("migrate", &[]), "the store is at format 3");
    check(&site);
    site.sql("DELETE FROM t");
    assert_eq!(
        types(&all(&site.journal(), Query::all().after(5))),
        "t.delete"
    );
}

#[test]
fn triggers_of_format_1_that_had_stopped_fitting_are_replaced_with_a_reset() {
    for change in [
        "ALTER TABLE t ADD w",
        "ALTER TABLE t RENAME v TO w",
        "CREATE UNIQUE INDEX i ON t (v)",
    ] {
        let site = Site::sqlite();
        std::fs::copy(format!("{FIXTURES}/format-1.db"), &site.address).unwrap();
        site.sql(change);
        assert_eq!(
            types(&all(&site.journal(), Query::all().after(4))),
            "t.reset",
            "{change}"
        );
    }
}

fn a_dump_of_format_1_loads(site: &Site) {
    let dump = std::fs::read_to_string(format!("{FIXTURES}/format-1.jsonl")).unwrap();
    let respaced = dump.replace(r#""types":"#, r#""types": "#);
    site.run("load", &[&site.file("dump", respaced.as_bytes())]);
    check(site);
}

#[test]
fn a_file_of_format_2_opens() {
    let site = Site::sqlite();
    std::fs::copy(format!("{FIXTURES}/format-2.db"), &site.address).unwrap();
    let dump = std::fs::read_to_string(format!("{FIXTURES}/format-2.jsonl")).unwrap();
    assert_eq!(site.run("dump", &[]), dump.trim_end());
    assert_eq!(site.select("SELECT format FROM rowwatch_meta"), "2");

    assert_eq!(site.run("migrate", &[]), "the store is at format 3");
    check(&site);
    site.sql("DELETE FROM t");
    assert_eq!(
        types(&all(&site.journal(), Query::all().after(5))),
        "t.delete"
    );
}

fn a_dump_of_format_2_loads(site: &Site) {
    site.run("load", &[&format!("{FIXTURES}/format-2.jsonl")]);
    check(site);
}
