//! `rowwatch live` on a file whose application has a collation of its own.

use super::{refusal, rowwatch};
use crate::support::process::Process;
use crate::support::*;

#[test]
fn what_needs_no_comparison_is_exact_and_the_rest_is_refused() {
    let home = Home::new(Mode::Wal);
    let conn = home.connect();
    conn.create_collation("LOCALIZED", |a, b| b.cmp(a)).unwrap();
    let schema =
        "CREATE TABLE t(name COLLATE LOCALIZED UNIQUE, v); INSERT INTO t VALUES ('a', 1), ('b', 2)";
    conn.execute_batch(schema).unwrap();
    let live = |sql: &str| rowwatch(&[&"live", &home.path(), &sql, &"--json"]);

    let count = Process::start(&mut live("SELECT count(*) AS n FROM t"));
    assert_eq!(count.line(), r#"[{"n":2}]"#);
    conn.execute_batch("INSERT INTO t VALUES ('c', 3)").unwrap();
    assert_eq!(count.line(), r#"[{"n":3}]"#);
    let first = Process::start(&mut live("SELECT v FROM t ORDER BY name LIMIT 1"));
    assert_eq!(first.line(), r#"[{"v":3}]"#);
    let by_bytes = Process::start(&mut live("SELECT v FROM t WHERE name COLLATE BINARY = 'a'"));
    assert_eq!(by_bytes.line(), r#"[{"v":1}]"#);

    let message = refusal(&mut live("SELECT v FROM t WHERE name = 'a'"));
    assert!(message.contains("the collation LOCALIZED"), "{message}");
}
