//! `rowwatch migrate -- COMMAND`.

use std::io::Write;

use rustix::process::Signal;

use super::refusal;
use crate::support::process::Process;
use crate::support::site::{Site, eventually, on_each_backend};

on_each_backend!(
    the_triggers_come_back_however_the_command_ends,
    a_migration_that_was_killed_is_a_problem_until_the_next_finishes_it,
    untrack_can_leave_nothing_behind_but_drops_nothing_else,
);

fn start_migration(site: &Site) -> Process {
    let migration = Process::start(&mut site.command(
        "migrate",
        &["--", "sh", "-c", "echo begun; read code; exit $code"],
    ));
    assert_eq!(migration.line(), "begun");
    migration
}

fn event_types(site: &Site) -> String {
    let events = site.json("tail", &["--no-follow"]);
    Vec::from_iter(events.iter().map(|it| it["type"].as_str().unwrap())).join(" ")
}

fn the_triggers_come_back_however_the_command_ends(site: &Site) {
    site.sql("CREATE TABLE t (id INT PRIMARY KEY, a INT, pw INT)");
    site.run("track", &["t", "--exclude", "pw"]);

    let mut failing = start_migration(site);
    site.sql("ALTER TABLE t DROP COLUMN a");
    assert!(refusal(&mut site.command("migrate", &[])).contains("under way"));
    writeln!(failing.child.stdin.as_ref().unwrap(), "7").unwrap();
    assert_eq!(
        failing.line(),
        "mended the triggers of t, and appended t.reset"
    );
    assert_eq!(failing.wait().code(), Some(7));

    let mut stopped = start_migration(site);
    stopped.signal(Signal::TERM);
    // Waiting would close its input, and so end it another way.
    let _input = stopped.child.stdin.take();
    assert_eq!(stopped.wait().code(), Some(143));
    assert!(
        refusal(&mut site.command("migrate", &["--", "no such; program"]))
            .contains("no such; program")
    );
    assert_eq!(site.run("migrate", &["--", "echo", "$HOME; a"]), "$HOME; a");

    site.sql("INSERT INTO t VALUES (1, 2)");
    assert_eq!(event_types(site), "t.reset t.insert");
    assert!(site.run("status", &[]).ends_with("t (without pw)"));
}

fn a_migration_that_was_killed_is_a_problem_until_the_next_finishes_it(site: &Site) {
    site.sql("CREATE TABLE t (id INT PRIMARY KEY)");
    site.run("track", &[]);
    drop(start_migration(site));
    site.sql("ALTER TABLE t ADD COLUMN a INT");
    assert_eq!(event_types(site), "");
    let status = site.command("status", &[]).output().unwrap();
    assert!(
        String::from_utf8(status.stderr)
            .unwrap()
            .contains("if it was killed")
    );

    eventually(|| {
        site.command("migrate", &[])
            .output()
            .unwrap()
            .status
            .success()
    });
    site.run("status", &[]);
    site.sql("INSERT INTO t VALUES (1, 2)");
    assert_eq!(event_types(site), "t.reset t.insert");
}

fn untrack_can_leave_nothing_behind_but_drops_nothing_else(site: &Site) {
    site.sql("CREATE TABLE t (id INT PRIMARY KEY)");
    site.run("track", &[]);
    site.sql("INSERT INTO t VALUES (1)");
    site.run("tail", &["--cursor", "c", "--no-follow"]);
    let refused = site
        .command("untrack", &["--remove-store"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8(refused.stderr)
            .unwrap()
            .contains("rowwatch_cursors")
    );
    site.journal().delete_cursor("c").unwrap();
    site.run("track", &[]);
    assert_eq!(
        site.run("untrack", &["--remove-store"]),
        "no longer tracking t\nremoved the rowwatch tables"
    );
    let ours = match site.is_sqlite() {
        true => "SELECT name FROM sqlite_master WHERE name LIKE '%rowwatch%'",
        false => {
            "SELECT relname FROM pg_class WHERE relname ~ 'rowwatch' UNION SELECT proname FROM pg_proc WHERE proname ~ 'rowwatch'"
        }
    };
    assert_eq!(site.select(ours), "");
}
