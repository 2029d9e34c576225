//! After each tool's migrations, a copy built from snapshots, events and resets equals the table.

use std::collections::BTreeMap;
use std::process::Command;

use rowwatch::journal::{Journal, Poller, Start};
use serde_json::Value;

use super::{output_of, python, script};
use crate::support::process::Process;
use crate::support::site::Site;

/// A reader as the guide describes it.
struct Copy<'a> {
    site: &'a Site,
    journal: Journal,
    poller: Poller,
    table: String,
    rows: BTreeMap<String, Value>,
    resets: usize,
}

impl<'a> Copy<'a> {
    /// The table has the columns `id`, `total` and `secret`.
    fn of(site: &'a Site, table: &str) -> Self {
        site.sql(&format!(
            "INSERT INTO {table} (total, secret) VALUES (1, 7), (2, 7), (3, 7)"
        ));
        site.run("track", &[table, "--exclude", "secret", "--snapshot"]);
        let journal = site.journal();
        let poller = journal.poller(Start::Beginning).unwrap();
        Self {
            site,
            journal,
            poller,
            table: table.to_owned(),
            rows: BTreeMap::new(),
            resets: 0,
        }
    }

    /// Writes as the application would, catches up, and compares.
    #[track_caller]
    fn check(&mut self, table: &str) {
        self.site.sql(&format!(
            "INSERT INTO {table} (total, secret) VALUES (4, 7); UPDATE {table} SET total = total + 1;
             DELETE FROM {table} WHERE id = (SELECT min(id) FROM {table})"
        ));
        while let events @ [_, ..] = &self.poller.poll().unwrap()[..] {
            for event in events {
                let (payload, key): (Value, _) =
                    (event.payload().unwrap(), event.key().map(str::to_owned));
                match event.event_type().strip_prefix(&self.table) {
                    None => {}
                    Some(".reset") => {
                        self.rows.clear();
                        self.resets += 1;
                        let successor = payload["table"].as_str().unwrap();
                        if std::mem::replace(&mut self.table, successor.to_owned()) == successor {
                            self.journal.snapshot(successor, |_, _| {}).unwrap();
                        }
                    }
                    Some(".delete") => drop(self.rows.remove(&key.unwrap())),
                    Some(_) => drop(self.rows.insert(key.unwrap(), payload["new"].clone())),
                }
            }
        }
        let members = self.site.select(&format!(
            "SELECT group_concat(printf('%Q, %s', name, name)) FROM pragma_table_info('{table}') WHERE name != 'secret'"
        ));
        let rows = self.site.select(&format!(
            "SELECT json_group_object(id, json_object({members})) FROM {table}"
        ));
        assert_eq!(self.rows, serde_json::from_str(&rows).unwrap());
        assert_eq!(self.rows.len(), 3);
        self.site.run("status", &[]);
    }
}

fn migrate(site: &Site, arguments: &[&str]) {
    site.run("migrate", &[&["--", &python()], arguments].concat());
}

#[test]
#[ignore = "needs Django"]
fn django() {
    let (site, project) = (Site::sqlite(), script("django_project.py"));
    let alone =
        |last: &str| output_of(Command::new(python()).args([&project, &site.address, last]));
    alone("0");
    let mut copy = Copy::of(&site, "shop_order");
    for last in 1..=5 {
        migrate(&site, &[&project, &site.address, &last.to_string()]);
        copy.check("shop_order");
        assert_eq!(copy.resets, last);
    }
    migrate(&site, &[&project, &site.address, "5"]);
    copy.check("shop_order");
    assert_eq!(copy.resets, 5, "there was nothing to migrate");
    migrate(&site, &[&project, &site.address, "6"]);
    copy.check("shop_sale");

    // Twenty more, which know nothing of us. It is `tail` that mends the triggers.
    let last = (copy.journal.head().unwrap() - 1).to_string();
    let tail = Process::start(&mut site.command("tail", &["--after", &last]));
    tail.line();
    alone("26");
    assert!(tail.line().contains("shop_sale.reset"));
    copy.check("shop_sale");
}

#[test]
#[ignore = "needs Alembic"]
fn alembic() {
    let (site, project) = (Site::sqlite(), script("alembic_project.py"));
    site.sql("CREATE TABLE orders (id INTEGER NOT NULL PRIMARY KEY, total INTEGER, secret INTEGER, old INTEGER)");
    let mut copy = Copy::of(&site, "orders");
    migrate(
        &site,
        &[&project, &site.address, "total", "secret", "added"],
    );
    copy.check("orders");
    output_of(Command::new(python()).args([&project, &site.address, "total", "secret"]));
    site.run("migrate", &[]);
    copy.check("orders");
    assert_eq!(copy.resets, 2);
}

#[test]
#[ignore = "needs sqlite-utils"]
fn sqlite_utils() {
    let site = Site::sqlite();
    site.sql("CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER, secret INTEGER, old TEXT, name TEXT)");
    let mut copy = Copy::of(&site, "orders");
    let transform = ["-m", "sqlite_utils", "transform", &site.address, "orders"];
    migrate(
        &site,
        &[
            &transform[..],
            &["--drop", "old", "--rename", "name", "title"],
        ]
        .concat(),
    );
    copy.check("orders");
    output_of(
        Command::new(python())
            .args(transform)
            .args(["--type", "total", "float"]),
    );
    site.run("migrate", &[]);
    copy.check("orders");
    assert_eq!(copy.resets, 2);
}
