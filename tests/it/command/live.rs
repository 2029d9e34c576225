//! `rowwatch live`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{refusal, rowwatch};
use crate::support::process::Process;
use crate::support::*;

#[test]
fn json_follows_a_writer_and_leaves_the_file_alone() {
    for (mode, journal_mode) in [(Mode::Journal, "delete"), (Mode::Wal, "wal")] {
        let home = Home::new(mode);
        let conn = home.connect();
        conn.execute_batch(SIMPLE).unwrap();
        let live = Process::start(&mut rowwatch(&[
            &"live",
            &home.path(),
            &"SELECT * FROM t",
            &"--json",
        ]));
        assert_eq!(live.line(), "[]");
        conn.execute_batch("INSERT INTO u VALUES (1, 1); INSERT INTO t VALUES (1, 'a')")
            .unwrap();
        assert_eq!(live.line(), r#"[{"id":1,"v":"a"}]"#);
        conn.execute_batch("DROP TABLE t").unwrap();
        assert_eq!(
            live.error_line(),
            "rowwatch: no such table: t; waiting for a change"
        );
        conn.execute_batch("CREATE TABLE t AS SELECT 2 AS n")
            .unwrap();
        assert_eq!(live.line(), r#"[{"n":2}]"#);
        conn.execute_batch("ALTER TABLE t ADD m DEFAULT 3").unwrap();
        assert_eq!(live.line(), r#"[{"n":2,"m":3}]"#);
        assert_eq!(
            select(&home.connect(), "PRAGMA journal_mode").unwrap(),
            journal_mode
        );
    }
}

#[test]
fn every_kind_of_value_stays_text() {
    let home = Home::new(Mode::Journal);
    home.connect().execute_batch(SIMPLE).unwrap();
    let sql = "SELECT 9007199254740993 a, 0.1 a, NULL 'a:1', x'00ff' b, -9e999 c,
        char(27, 155, 10) || '日本' d";
    let live = Process::start(&mut rowwatch(&[&"live", &"--json", &home.path(), &sql]));
    let expected = r#"[{"a":9007199254740993,"a:2":0.1,"a:1":null,"b":{"$blob":"00ff"},"c":-9e999,"d":"\u001b\u009b\n日本"}]"#;
    assert_eq!(live.line(), expected);

    let sql = "SELECT '日本' AS name, 5 AS n UNION ALL SELECT char(27), 1000";
    let live = Process::start(&mut rowwatch(&[&"live", &home.path(), &sql]));
    let expected = [
        "name    n",
        "------  ----",
        "日本       5",
        r"\u{1b}  1000",
        "",
    ];
    assert_eq!(expected.map(|_| live.line()), expected);
}

#[test]
fn bad_input_gives_one_line() {
    let home = Home::new(Mode::Journal);
    let refuse = |sql: &str| refusal(&mut rowwatch(&[&"live", &home.path(), &sql]));
    assert!(refuse("SELECT 1").contains("test.db: No such file"));
    assert!(!home.path().exists());
    std::fs::write(home.path(), "a,b\n".repeat(100)).unwrap();
    assert!(refuse("SELECT 1").ends_with("test.db: file is not a database"));

    std::fs::remove_file(home.path()).unwrap();
    home.connect().execute_batch(SIMPLE).unwrap();
    let before = std::fs::read(home.path()).unwrap();
    for (sql, cause) in [
        ("SELEC\n1", "syntax error"),
        ("SELECT * FROM nope", "no such table: nope"),
        ("DELETE FROM t RETURNING *", "it writes"),
        ("PRAGMA journal_mode = WAL", "it writes"),
        ("SELECT 1; DELETE FROM t", "Multiple statements"),
        ("", "empty"),
        ("BEGIN", "not authorized"),
        ("SAVEPOINT a", "no rows"),
        ("SELECT ?", "--param 1=VALUE"),
        ("SELECT json('{')", "malformed JSON"),
    ] {
        assert!(refuse(sql).contains(cause), "{}", refuse(sql));
    }
    assert_eq!(std::fs::read(home.path()).unwrap(), before);
}

#[cfg(unix)]
#[test]
fn an_interrupt_or_a_closed_pipe_ends_it_quietly_and_a_lost_file_loudly() {
    let home = Home::new(Mode::Journal);
    home.connect().execute_batch(SIMPLE).unwrap();
    let command = || rowwatch(&[&"live", &home.path(), &"SELECT * FROM t", &"--json"]);
    let live = Process::start(&mut command());
    live.line();
    live.signal(rustix::process::Signal::INT);
    assert_eq!(live.finish(), NOTHING);

    let mut live = command()
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(live.stdout.take().unwrap()).lines().next();
    let ended = live.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), &*ended.stderr), (Some(0), &[][..]));

    let mut live = Process::start(&mut command());
    live.line();
    std::fs::remove_file(home.path()).unwrap();
    assert!(live.error_line().contains("deleted or replaced"));
    assert_eq!(live.wait().code(), Some(1));
}

#[cfg(target_os = "linux")]
#[test]
fn a_terminal_marks_the_rows_that_just_changed_and_not_those_that_moved() {
    let home = Home::new(Mode::Wal);
    let conn = home.connect();
    conn.execute_batch("CREATE TABLE t(v); INSERT INTO t VALUES ('b'), ('c')")
        .unwrap();
    let mut command = rowwatch(&[&"live", &home.path(), &"SELECT v FROM t ORDER BY v"]);
    let live = Process::on_terminal(command.env("NO_COLOR", "1"));
    let marks = |rows| {
        let screen = Vec::from_iter((0..rows + 3).map(|_| live.line()));
        Vec::from_iter(screen[2..][..rows].iter().map(|it| it.contains("\x1b[1m")))
    };
    assert_eq!(marks(2), [false, false]);
    conn.execute_batch("INSERT INTO t VALUES ('a'), ('c')")
        .unwrap();
    assert_eq!(marks(4), [true, false, false, true]);
}
