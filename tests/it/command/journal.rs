//! `track`, `untrack`, `append`, `tail`, `cursors`, `dead-letters` and `prune`.

use std::path::Path;

use rowwatch::journal::OnFailure;
use serde_json::{Value, json};

use super::refusal;
use crate::support::PATIENCE;
use crate::support::process::Process;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    appended_events_are_tailed_filtered_and_pruned,
    lines_are_appended_all_or_nothing_however_they_were_saved,
    tail_follows_a_tracked_table,
    cursors_and_dead_letters_are_listed_and_changed,
);

fn appended_events_are_tailed_filtered_and_pruned(site: &Site) {
    assert_eq!(
        site.run(
            "append",
            &[
                "a",
                r#"{"n": 12345678901234567890123}"#,
                "--key",
                "k\x1b[2J"
            ]
        ),
        "1"
    );
    assert_eq!(site.run("append", &["b", "-1"]), "2");
    let text = site.run("tail", &["--no-follow"]);
    let fields = Vec::from_iter(text.lines().next().unwrap().split('\t'));
    assert_eq!(
        [fields[0], fields[2], fields[3], fields[4]],
        ["1", "a", r"k\u{1b}[2J", r#"{"n": 12345678901234567890123}"#]
    );
    for only_b in [["--after", "1"], ["--type", "b"]] {
        let mut event = site
            .json("tail", &[&only_b[..], &["--no-follow"]].concat())
            .remove(0);
        assert!(event["time"].take().as_str().unwrap().ends_with('Z'));
        assert_eq!(
            event,
            json!({"seq": 2, "time": null, "type": "b", "key": null, "payload": -1})
        );
    }
    assert_eq!(
        site.run("prune", &["--older-than", "1d"]),
        "events deleted: 0"
    );
    assert_eq!(site.run("prune", &["--keep", "1"]), "events deleted: 1");
    assert!(refusal(&mut site.command("tail", &["--after", "0"])).contains("pruned"));
}

fn lines_are_appended_all_or_nothing_however_they_were_saved(site: &Site) {
    let append = |bytes: &[u8]| {
        let mut command = site.command("append", &["a"]);
        command.stdin(std::fs::File::open(site.file("input", bytes)).unwrap());
        command
    };
    let text = "\u{feff}\"é😀\"\r\n\r\n  2\r\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    for saved in [
        text.into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        utf16(&text[3..], u16::to_le_bytes),
    ] {
        assert!(append(&saved).output().unwrap().status.success());
    }
    assert!(refusal(&mut append(b"1\n\n{oops\n4")).starts_with("rowwatch: line 3: "));
    assert!(refusal(&mut append(b"1\r\n\"\xe9\"")).contains("line 2: not UTF-8"));
    let payloads = site
        .json("tail", &["--no-follow"])
        .into_iter()
        .map(|mut it| it["payload"].take());
    assert_eq!(
        Value::from_iter(payloads),
        json!(["é😀", 2, "é😀", 2, "é😀", 2, "é😀", 2])
    );
}

fn tail_follows_a_tracked_table(site: &Site) {
    site.sql("CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE u (id INT)");
    assert_eq!(site.run("tail", &["--no-follow"]), "");
    let tail = Process::start(&mut site.command("tail", &["--json"]));
    assert_eq!(
        refusal(&mut site.command("track", &["t", "typo"])),
        "rowwatch: no such table: typo"
    );
    assert_eq!(site.run("track", &[]), "tracking t, u");
    assert_eq!(site.run("untrack", &["u"]), "no longer tracking u");
    site.sql("INSERT INTO u VALUES (1); INSERT INTO t VALUES (7)");
    assert!(
        tail.line()
            .ends_with(r#""type":"t.insert","key":"7","payload":{"old":null,"new":{"id":7}}}"#)
    );
}

fn cursors_and_dead_letters_are_listed_and_changed(site: &Site) {
    site.run("append", &["a", "1"]);
    let consumer = site
        .journal()
        .consumer("c")
        .max_attempts(1)
        .on_failure(OnFailure::DeadLetter);
    assert!(
        consumer
            .start(|_| Err("no".into()))
            .unwrap()
            .wait_for(1, PATIENCE)
            .unwrap()
    );
    site.run("dead-letters", &["--replay", "1"]);
    assert_eq!(
        site.run("dead-letters", &[]).lines().last().unwrap(),
        " 1  c         replaying    1  a     no"
    );
    site.run("cursors", &["--reset", "c", "--after", "beginning"]);
    assert_eq!(site.json("cursors", &[])[0]["lag"], 1);
    site.run("cursors", &["--delete", "c"]);
    assert_eq!(
        refusal(&mut site.command("cursors", &["--delete", "c"])),
        "rowwatch: no such cursor: c"
    );
}

#[test]
fn only_a_good_append_creates_the_file() {
    let site = Site::sqlite();
    for (command, arguments) in [
        ("tail", &[][..]),
        ("track", &[]),
        ("cursors", &[]),
        ("prune", &["--keep", "1"]),
        ("append", &["a", "{"]),
    ] {
        refusal(&mut site.command(command, arguments));
        assert!(!Path::new(&site.address).exists(), "{command}");
    }
    std::fs::write(
        &site.address,
        "not a database, but long enough to be mistaken for one",
    )
    .unwrap();
    assert!(refusal(&mut site.command("append", &["a", "1"])).ends_with("file is not a database"));
}

#[test]
fn each_problem_of_tracking_is_ended_by_the_command_that_it_names() {
    let site = Site::sqlite();
    let problem = || {
        let output = site.command("status", &[]).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    site.sql("CREATE TABLE t (a, pw); CREATE TABLE u (a)");
    site.run("track", &["u"]);
    site.run("track", &["t", "--exclude", "pw"]);

    site.sql("ALTER TABLE u ADD b");
    assert!(problem().contains("rowwatch migrate"));
    assert!(
        site.run("migrate", &[])
            .starts_with("mended the triggers of u, and appended u.reset\n")
    );
    site.sql("DROP TABLE t; CREATE TABLE t (a)");
    assert!(problem().contains("--exclude-none"));
    site.run("track", &["t", "--exclude-none"]);
    site.sql("DROP TABLE u");
    assert!(problem().contains("rowwatch untrack"));
    site.run("untrack", &["u"]);
    site.run("status", &[]);

    site.sql(&site.select(
        "SELECT group_concat('DROP TABLE \"' || name || '\"', ';') FROM sqlite_master \
         WHERE type = 'table' AND name LIKE 'rowwatch%'",
    ));
    assert!(problem().contains("rowwatch untrack"));
    assert_eq!(site.run("untrack", &[]).trim_end(), "no longer tracking t");
    site.sql("INSERT INTO t VALUES (1)");
    site.run("status", &[]);
}

/// What it says on standard error as it succeeds.
fn remarks(site: &Site, command: &str, arguments: &[&str]) -> String {
    let output = site.command(command, arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn track_says_what_it_leaves_out_and_takes_a_snapshot() {
    let site = Site::sqlite();
    site.sql("CREATE TABLE t (a, pw, token); CREATE TABLE u (a); INSERT INTO t VALUES (1, 2, 3)");
    assert!(refusal(&mut site.command("track", &["--skip", "typo"])).contains("typo"));
    assert_eq!(site.run("track", &["--skip", "T"]), "tracking u");
    assert!(remarks(&site, "track", &["t", "--exclude", "pw"]).contains("t leave out pw"));
    let second = remarks(&site, "track", &["t", "--exclude", "token", "--snapshot"]);
    assert!(second.contains("t no longer leave out pw"), "{second}");
    assert!(
        site.run("status", &[])
            .ends_with("tracked       t (without token)\ntracked       u")
    );

    site.sql("INSERT INTO u VALUES (1)");
    let tail = |arguments: &[&str]| site.run("tail", &[arguments, &["--no-follow"]].concat());
    assert!(
        tail(&["--table", "T"])
            .ends_with("t.snapshot\t1\t{\"old\":null,\"new\":{\"a\":1,\"pw\":2}}")
    );
    assert_eq!(tail(&["--since", "2000-01-01"]).lines().count(), 2);
    assert_eq!(tail(&["--since", "2999-01-01"]), "");
}

#[test]
fn a_command_that_does_less_than_was_meant_says_why() {
    let site = Site::sqlite();
    site.sql("PRAGMA journal_mode = DELETE; CREATE TABLE t (a)");
    assert!(remarks(&site, "track", &[]).contains("WAL mode"));
    assert_eq!(remarks(&site, "track", &[]), "");
    for (flag, value, hint) in [
        ("--type", "t", "--table t"),
        ("--type", "t.*", "--table t"),
        ("--type", "*", "wildcard"),
        ("--after", "9", "past"),
        ("--table", "u", "not tracked"),
    ] {
        assert!(
            remarks(&site, "tail", &[flag, value, "--no-follow"]).contains(hint),
            "{value}"
        );
    }
    site.sql("INSERT INTO t VALUES (1)");
    site.run(
        "streams add",
        &["hook", "--websocket", "--after", "beginning"],
    );
    assert!(remarks(&site, "prune", &["--keep", "0"]).contains("hook"));
}

#[test]
fn standard_input_may_be_pretty_printed_and_what_is_no_dump_is_refused_early() {
    let site = Site::sqlite();
    let folder = tempfile::tempdir().unwrap();
    let piped = |command, arguments: &[&str], input: &str| {
        let path = folder.path().join("input");
        std::fs::write(&path, input).unwrap();
        let output = site
            .command(command, arguments)
            .stdin(std::fs::File::open(path).unwrap())
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert!(
        piped("load", &["-"], &"a".repeat(2 << 20)).contains("line 1: over the limit of 1 MiB")
    );
    let pretty = "\u{feff}{\r\n  \"a\": [\"]\\\"\",\r\n\r\n 2]\r\n}\r\n";
    assert_eq!(
        piped("append", &["a"], &format!("{pretty}3\n{pretty}")),
        "3\n"
    );
    assert!(piped("append", &["a"], "1\n{\n\"a\": 1\n2\n").contains("line 2: "));
    assert_eq!(piped("jobs add", &["mail", "-"], pretty), "1\n");
    assert!(piped("jobs schedule add", &["s", "1h", "mail", "-"], "1\n2").contains("one payload"));
    assert_eq!(site.run("jobs add", &["mail", "\u{feff}{}"]), "2");
}

#[cfg(target_os = "linux")]
#[test]
fn a_dump_to_a_terminal_cannot_control_it() {
    let site = Site::sqlite();
    site.run("append", &["a", "\"\u{9b}\u{202e}\""]);
    let dump = Process::on_terminal(&mut site.command("dump", &[]));
    assert!([dump.line(), dump.line()][1].contains(r#""\u009b\u202e""#));
}

#[cfg(unix)]
#[test]
fn a_cursor_resumes_and_moves_only_past_what_its_command_has_accepted() {
    let site = Site::sqlite();
    let append = |payload| drop(site.run("append", &["a", payload]));
    let printed = || site.run("tail", &["--cursor", "reader", "--no-follow"]);
    append("1");
    assert!(printed().ends_with("\t1"));
    ["2", "3"].into_iter().for_each(append);
    assert_eq!(site.run("prune", &["--keep", "0"]), "events deleted: 1");
    assert_eq!(printed().lines().count(), 2);
    assert_eq!(printed(), "");

    let grep = |pattern| {
        site.command(
            "tail",
            &["--cursor", "hook", "--no-follow", "--", "grep", pattern],
        )
        .output()
        .unwrap()
    };
    let lines = |bytes: &[u8]| String::from_utf8_lossy(bytes).lines().count();
    let picky = grep(r#""payload":2"#);
    assert_eq!((picky.status.code(), lines(&picky.stdout)), (Some(1), 1));
    assert!(
        String::from_utf8(picky.stderr)
            .unwrap()
            .contains("event 3: the command ended with")
    );
    let rest = grep("payload");
    assert_eq!((rest.status.code(), lines(&rest.stdout)), (Some(0), 1));

    let following = Process::start(&mut site.command("tail", &["--cursor", "reader"]));
    append("4");
    assert!(following.line().ends_with("\t4"));
}

#[test]
fn track_warns_of_a_second_writer_and_the_reader_that_it_names_is_none() {
    let site = Site::sqlite();
    site.sql("CREATE TABLE t (v)");
    let advice = String::from_utf8(site.command("track", &[]).output().unwrap().stderr).unwrap();
    assert!(
        advice.contains("BEGIN IMMEDIATE") && advice.contains("without --cursor"),
        "{advice}"
    );
    site.sql("INSERT INTO t VALUES (1)");
    let can_write_after = |tail: &[&str]| {
        let app = site.connection();
        app.execute_batch("BEGIN; SELECT * FROM t").unwrap();
        site.run("tail", tail);
        app.execute_batch("INSERT INTO t VALUES (2); COMMIT")
            .is_ok()
    };
    assert!(can_write_after(&["--no-follow", "--after", "0"]));
    assert!(!can_write_after(&["--no-follow", "--cursor", "c"]));
}
