//! Rows and values that are read from the WAL.

mod model;
mod rows;
mod values;

use std::io::Write;
use std::path::Path;

use rowwatch::rusqlite::Connection;
use rowwatch::rusqlite::types::ValueRef;
use rowwatch::{Database, Op, RowChange, RowValues, ValueSubscription};

use crate::support::PATIENCE;
use crate::support::process::{Process, role};

/// A second process that runs SQL on request.
struct Outsider(Process);

impl Outsider {
    /// A test calls this first. In the second process it serves, and gives `true`.
    fn serve() -> bool {
        let Some(arguments) = role() else {
            return false;
        };
        let conn = Connection::open(&arguments[0]).unwrap();
        conn.busy_timeout(PATIENCE).unwrap();
        for line in std::io::stdin().lines() {
            eprintln!("{:?}", execute(&conn, &line.unwrap()));
        }
        true
    }

    fn start(path: &Path, parameters: &str) -> Self {
        Self(Process::of_this_test(&[&format!(
            "file:{}?{parameters}",
            path.display()
        )]))
    }

    #[track_caller]
    fn run(&mut self, sql: &str) {
        let requests = self.0.child.stdin.as_mut().unwrap();
        writeln!(requests, "{}", sql.replace('\n', " ")).unwrap();
        assert_eq!(self.0.error_line(), "Ok(())", "{sql}");
    }
}

/// Runs SQL, or for `BLOB table rowid offset` overwrites a byte of the column `v` in place.
fn execute(conn: &Connection, sql: &str) -> rowwatch::rusqlite::Result<()> {
    let ["BLOB", table, rowid, offset] = sql.split(' ').collect::<Vec<_>>()[..] else {
        return conn.execute_batch(sql);
    };
    let mut blob = conn.blob_open("main", table, "v", rowid.parse().unwrap(), false)?;
    let (mut byte, offset) = ([0], offset.parse::<usize>().unwrap() % blob.len());
    blob.read_at_exact(&mut byte, offset)?;
    blob.write_at(&[byte[0].wrapping_add(1)], offset)?;
    blob.close()
}

/// `t+1 (1,a)`, `t~1 (1,a) (1,b)`, `t-1 (1,b)` or `t!`, one string for each commit.
fn values(db: &Database, subscription: &ValueSubscription) -> Vec<String> {
    db.flush().unwrap();
    let commits = subscription.receiver().try_iter();
    commits
        .map(|it| Vec::from_iter(it.iter().map(describe_change)).join(" "))
        .collect()
}

fn describe_change(change: &RowChange) -> String {
    let sign = match change.op() {
        Op::Insert => "+",
        Op::Update => "~",
        Op::Delete => "-",
        _ => "!",
    };
    let rowid = change.rowid().map_or(String::new(), |it| it.to_string());
    let rows = [change.old_values(), change.new_values()]
        .into_iter()
        .flatten();
    let rows: String = rows
        .map(|row| format!(" ({})", describe_row(row)))
        .collect();
    format!("{}{sign}{rowid}{rows}", change.table())
}

fn describe_row(row: &RowValues) -> String {
    let values = row.iter().map(|(_, value)| match value {
        ValueRef::Null => "NULL".into(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => format!("{real:?}"),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned(),
        ValueRef::Blob(blob) => format!(
            "{} bytes, sum {}",
            blob.len(),
            blob.iter().map(|&it| u64::from(it)).sum::<u64>()
        ),
    });
    values.collect::<Vec<_>>().join(",")
}
