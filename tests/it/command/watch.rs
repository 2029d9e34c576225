//! `rowwatch watch`.

use rowwatch::rusqlite::Connection;

use super::{refusal, rowwatch};
use crate::support::process::Process;
use crate::support::*;

/// The command says that `ready` is missing once it listens.
fn start(home: &Home, arguments: &[&str]) -> Process {
    let watch = Process::start(rowwatch(&[&"watch", &home.path(), &"ready"]).args(arguments));
    assert_eq!(
        watch.error_line(),
        r#"rowwatch: there is no table "ready" yet"#
    );
    watch
}

fn shop(mode: Mode) -> (Home, Connection) {
    let home = Home::new(mode);
    let conn = home.connect();
    let schema = "CREATE TABLE kv(k PRIMARY KEY, v) WITHOUT ROWID; CREATE VIEW w AS SELECT 1";
    conn.execute_batch(&format!("{SIMPLE} {schema}")).unwrap();
    (home, conn)
}

#[test]
fn json_gives_each_row_of_the_named_tables_and_leaves_the_file_alone() {
    let (home, conn) = shop(Mode::Wal);
    let files = || {
        ["test.db", "test.db-wal"].map(|it| {
            home.dir
                .path()
                .join(it)
                .metadata()
                .unwrap()
                .modified()
                .unwrap()
        })
    };
    let before = files();
    let watch = start(&home, &["T", "kv", "--json"]);
    assert_eq!(files(), before);
    conn.execute_batch(
        "INSERT INTO t VALUES (1, x'00ff'), (2, char(27, 155) || '\"');
         INSERT INTO u VALUES (1, 1);
         UPDATE t SET v = 9e999 WHERE id = 1;
         INSERT INTO kv VALUES ('a', 0.5);
         DELETE FROM kv;
         DROP TABLE kv",
    )
    .unwrap();
    let expected = [
        r#"{"table":"t","op":"insert","rowid":1,"old":null,"new":{"id":1,"v":{"$blob":"00ff"}},"commit":1}"#,
        r#"{"table":"t","op":"insert","rowid":2,"old":null,"new":{"id":2,"v":"\u001b\u009b\""},"commit":1}"#,
        r#"{"table":"t","op":"update","rowid":1,"old":{"id":1,"v":{"$blob":"00ff"}},"new":{"id":1,"v":9e999},"commit":2}"#,
        r#"{"table":"kv","op":"insert","rowid":null,"old":null,"new":{"k":"a","v":0.5},"commit":3}"#,
        r#"{"table":"kv","op":"delete","rowid":null,"old":{"k":"a","v":0.5},"new":null,"commit":4}"#,
        r#"{"table":"kv","op":"invalidate","rowid":null,"old":null,"new":null,"commit":5,"reason":"schema_changed"}"#,
    ];
    assert_eq!(expected.map(|_| watch.line()), expected);
}

#[cfg(unix)]
#[test]
fn the_files_are_left_as_the_other_program_would_have_left_them() {
    use rustix::process::Signal;

    for (signal, commits) in [(Signal::INT, 1), (Signal::TERM, 1), (Signal::INT, 0)] {
        let (home, _) = shop(Mode::Wal);
        let mut watch = start(&home, &["t"]);
        for _ in 0..commits {
            home.connect()
                .execute_batch("INSERT INTO t VALUES (1, 1)")
                .unwrap();
            watch.line();
        }
        watch.signal(signal);
        assert!(watch.wait().success());
        assert_eq!(home.dir.path().read_dir().unwrap().count(), 1);
        assert_eq!(
            select(&home.connect(), "SELECT count(*) FROM t").unwrap(),
            commits.to_string()
        );
    }
}

#[test]
fn text_shows_what_differs() {
    let (home, conn) = shop(Mode::Wal);
    let watch = start(&home, &["t", "kv"]);
    conn.execute_batch(
        "INSERT INTO t VALUES (1, 'it''s' || char(27)); UPDATE t SET v = NULL; DELETE FROM t;
         INSERT INTO kv VALUES ('a', 1); UPDATE kv SET v = '1'",
    )
    .unwrap();
    let expected = [
        r"#1 insert t 1  id: 1  v: 'it''s\u{1b}'",
        r"#2 update t 1  v: 'it''s\u{1b}' → NULL",
        "#3 delete t 1  id: 1  v: NULL",
        "#4 insert kv  k: 'a'  v: 1",
        "#5 update kv  k: 'a'  v: 1 → '1'",
    ];
    assert_eq!(expected.map(|_| watch.line()), expected);
}

#[cfg(target_os = "linux")]
#[test]
fn a_terminal_gets_colour_unless_it_is_refused_and_long_values_are_cut() {
    for (no_color, old, new, end) in [("", "\x1b[31m", "\x1b[32m", "\x1b[0m"), ("1", "", "", "")] {
        let (home, conn) = shop(Mode::Wal);
        conn.execute_batch(
            "INSERT INTO t VALUES (1, printf('%.100c', 'a') || printf('%.100c', 'b'))",
        )
        .unwrap();
        let mut command = rowwatch(&[&"watch", &home.path()]);
        let watch = Process::on_terminal(command.env("NO_COLOR", no_color));
        assert!(watch.error_line().contains("waiting for changes"));
        conn.execute_batch("UPDATE t SET v = printf('%.100c', 'a') || 'c'")
            .unwrap();
        let (lead, rest) = ("a".repeat(12), "b".repeat(36));
        let (line, change) = (
            watch.line(),
            format!("v: {old}…{lead}{rest}…{end} → {new}…{lead}c'{end}"),
        );
        assert!(line.trim_end().ends_with(&change), "{line:?}");
    }
}

#[test]
fn a_file_without_a_wal_gets_one_line_of_advice_and_then_invalidations() {
    let (home, conn) = shop(Mode::Journal);
    let watch = Process::start(&mut rowwatch(&[&"watch", &home.path(), &"t"]));
    assert!(watch.error_line().contains("PRAGMA journal_mode = WAL"));
    conn.execute_batch("INSERT INTO t VALUES (1, 1)").unwrap();
    assert_eq!(
        watch.line(),
        "#1 invalidate t  because there was no WAL to follow"
    );
    assert_eq!(select(&conn, "PRAGMA journal_mode").unwrap(), "delete");
    conn.execute_batch("PRAGMA journal_mode = WAL").unwrap();
    assert_eq!(
        watch.line(),
        "#2 invalidate t  because there was no WAL to follow"
    );
    conn.execute_batch("DELETE FROM t").unwrap();
    assert_eq!(watch.line(), "#3 delete t 1  id: 1  v: 1");
    assert_eq!(watch.err.try_iter().count(), 0);
}

#[cfg(unix)]
#[test]
fn a_view_a_missing_file_and_a_lost_file_end_it_with_one_line() {
    let (home, _conn) = shop(Mode::Wal);
    let view = refusal(&mut rowwatch(&[&"watch", &home.path(), &"w"]));
    assert!(view.ends_with("its type is view"), "{view}");
    let mut watch = start(&home, &["t"]);
    std::fs::remove_file(home.path()).unwrap();
    assert!(watch.error_line().contains("deleted or replaced"));
    assert_eq!(watch.wait().code(), Some(1));
    assert!(refusal(&mut rowwatch(&[&"watch", &home.path()])).contains("No such file"));
}
