//! Statements that fail halfway as too big. Before SQLite 3.55, their earlier rows can stay.

use rowwatch::rusqlite::ErrorCode;
use rowwatch::rusqlite::limits::Limit;

use crate::support::{Mode, Rig, select};

/// `$BIG` is 600 characters, and the limit is 1,000.
#[track_caller]
fn check(schema: &str, failing: &str) {
    let big = format!("'{}'", "y".repeat(600));
    let rig = Rig::new(Mode::Memory, &schema.replace("$BIG", &big));
    let rows = || select(&rig.conn, "SELECT * FROM t").unwrap();
    let before = rows();
    (rig.conn.set_limit(Limit::SQLITE_LIMIT_LENGTH, 1000)).unwrap();
    rig.run("BEGIN");
    let failure = rig.conn.execute_batch(&failing.replace("$BIG", &big));
    assert_eq!(
        failure.unwrap_err().sqlite_error_code(),
        Some(ErrorCode::TooBig)
    );
    let _ = rig.conn.execute_batch("COMMIT");

    let is_kept = rows() != before;
    assert_eq!(is_kept, rowwatch::rusqlite::version_number() < 3_055_000);
    let heard = rig.heard().join(" ");
    assert_eq!(heard.split(' ').any(|it| it == "t!"), is_kept, "{heard}");
}

const TWO_ROWS: &str = "INSERT INTO t VALUES (1, 'x'), (2, $BIG)";

#[test]
fn an_update_keeps_its_first_row() {
    for options in ["", "WITHOUT ROWID"] {
        let table = format!("CREATE TABLE t(k INTEGER PRIMARY KEY, a) {options}; {TWO_ROWS}");
        check(&table, "UPDATE t SET a = a || a");
    }
}

#[test]
fn an_insert_keeps_its_first_row() {
    check(
        "CREATE TABLE t(k PRIMARY KEY, a, b) WITHOUT ROWID",
        "INSERT OR IGNORE INTO t VALUES (1, 1, 1), (2, $BIG, $BIG)",
    );
}

#[test]
fn a_delete_keeps_the_rows_that_its_trigger_let_through() {
    let schema = format!(
        "CREATE TABLE t(k PRIMARY KEY, a) WITHOUT ROWID; {TWO_ROWS};
         CREATE TRIGGER g BEFORE DELETE ON t BEGIN SELECT old.a || old.a; END"
    );
    check(&schema, "DELETE FROM t WHERE k > 0");
}

#[test]
fn a_replace_evicts_a_row_and_writes_none() {
    check(
        "CREATE TABLE t(k UNIQUE, a, b); INSERT INTO t VALUES (1, 1, 1)",
        "REPLACE INTO t VALUES (abs(1), $BIG, $BIG)",
    );
}
