//! `rowwatch live --param` and `--every`.

use std::process::Command;

use super::{refusal, rowwatch};
use crate::support::process::Process;
use crate::support::*;

fn live(home: &Home, sql: &str, options: &[&str]) -> Command {
    let mut command = rowwatch(&[&"live", &home.path(), &sql, &"--json"]);
    command.args(options);
    command
}

fn shop() -> Home {
    let home = Home::new(Mode::Wal);
    let view = "CREATE VIEW late AS SELECT * FROM t WHERE v < unixepoch()";
    home.connect()
        .execute_batch(&format!("{SIMPLE} {view}"))
        .unwrap();
    home
}

#[test]
fn parameters_are_bound_by_name_or_number_and_stay_text() {
    let home = shop();
    for (value, json) in [
        ("-7", "-7"),
        ("0.50", "0.5"),
        ("007", r#""007""#),
        ("1e3", r#""1e3""#),
        ("'7'", r#""7""#),
        ("NULL", "null"),
        ("", r#""""#),
        ("a=b'; DROP TABLE t", r#""a=b'; DROP TABLE t""#),
    ] {
        let options = ["--param", &format!("it={value}"), "--param", "2=x"];
        let query = Process::start(&mut live(&home, "SELECT :it AS a, ? AS b", &options));
        assert_eq!(query.line(), format!(r#"[{{"a":{json},"b":"x"}}]"#));
    }

    let sql = "SELECT v FROM t WHERE id = @id";
    let query = Process::start(&mut live(&home, sql, &["--param", "@id=2"]));
    assert_eq!(query.line(), "[]");
    home.connect()
        .execute_batch("INSERT INTO t VALUES (1, 10), (2, 20)")
        .unwrap();
    assert_eq!(query.line(), r#"[{"v":20}]"#);

    assert!(
        refusal(&mut live(&home, sql, &[])).ends_with("@id has no value: add --param id=VALUE")
    );
    assert!(refusal(&mut live(&home, sql, &["--param", "di=1"])).ends_with(r#"no parameter "di""#));
}

#[test]
fn a_timer_follows_the_clock_and_is_suggested_where_the_sql_reads_it() {
    let home = shop();
    let clock = Process::start(&mut live(
        &home,
        "SELECT unixepoch('subsec')",
        &["--every", "5ms"],
    ));
    assert_ne!(clock.line(), clock.line());
    let is_hinted = |mut query: Process| {
        query.child.kill().unwrap();
        query.err.iter().any(|it| it.contains("--every"))
    };
    assert!(!is_hinted(clock));
    for (sql, expected) in [
        ("SELECT datetime('NOW', '-1 day')", true),
        ("SELECT CURRENT_TIMESTAMP", true),
        ("SELECT date( )", true),
        ("SELECT strftime('%H')", true),
        ("SELECT * FROM late", true),
        ("SELECT date(v), strftime('%H', v) FROM t", false),
        ("SELECT 'now'", false),
    ] {
        let query = Process::start(&mut live(&home, sql, &[]));
        query.line();
        assert_eq!(is_hinted(query), expected, "{sql}");
    }
}
