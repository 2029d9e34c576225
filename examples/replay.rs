//! Runs a SQL script on a watched in-memory database, and counts the changes to each table.
//!
//! ```text
//! cargo run --example replay -- FILE.sql
//! ```

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, thread};

use rowwatch::rusqlite::fallible_iterator::FallibleIterator;
use rowwatch::rusqlite::{self, Batch, Connection};
use rowwatch::{Op, Subscription, Watcher};

const COLUMNS: [(Op, &str); 4] = [
    (Op::Insert, "inserts"),
    (Op::Update, "updates"),
    (Op::Delete, "deletes"),
    (Op::Invalidate, "invalidations"),
];

#[derive(Default)]
struct Tally {
    commits: usize,
    merged: bool,
    by_table: BTreeMap<String, BTreeMap<Op, usize>>,
}

fn main() -> ExitCode {
    env_logger::init();
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [path] = &arguments[..] else {
        eprintln!("usage: replay FILE.sql");
        return ExitCode::from(2);
    };
    match replay(path) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!(
                "replay: {}: {}",
                path.display(),
                printable(&error.to_string())
            );
            ExitCode::FAILURE
        }
    }
}

fn replay(path: &Path) -> Result<(), Box<dyn Error>> {
    let script = decode(&fs::read(path)?)?;
    let mut conn = Connection::open_in_memory()?;
    let watcher = Watcher::new()?;
    watcher.watch(&mut conn)?;
    let changes = watcher.subscribe_all()?;
    let counter = thread::spawn(move || count(changes));

    run(&conn, &script)?;
    if !conn.is_autocommit() {
        eprintln!("replay: the script leaves a transaction open, and its changes are not counted");
    }
    watcher.shutdown();
    let tally = counter.join().expect("counting does not panic");
    match print(&tally) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Reads UTF-8, or UTF-16 in either byte order. SQLite itself skips a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let units: Vec<u16> = units.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    // SQLite ends a `--` comment only at a line feed.
    let text = text
        .filter(|text| !text.contains('\0'))
        .map(|text| match text.contains('\n') {
            true => text,
            false => text.replace('\r', "\n"),
        });
    text.ok_or("not UTF-8 or UTF-16 text: save it as UTF-8")
}

fn run(conn: &Connection, script: &str) -> Result<(), String> {
    let mut finished = 0;
    let outcome = Batch::new(conn, script).for_each(|mut statement| {
        statement.raw_query().map(|_| Ok(())).count()?;
        finished += 1;
        Ok(())
    });
    outcome.map_err(|error| {
        let cause = match error {
            // Its own text would quote the rest of the script.
            rusqlite::Error::SqlInputError { msg, .. } => msg,
            error => error.to_string(),
        };
        format!("statement {}: {cause}", finished + 1)
    })
}

fn count(changes: Subscription) -> Tally {
    let mut tally = Tally::default();
    for change in changes.into_iter().filter(|change| !change.is_init()) {
        tally.commits += 1;
        tally.merged |= change.is_merged();
        for update in change.updates() {
            let table = match update.database() {
                "main" => printable(update.table()),
                database => printable(&format!("{database}.{}", update.table())),
            };
            *tally
                .by_table
                .entry(table)
                .or_default()
                .entry(update.op())
                .or_default() += 1;
        }
    }
    tally
}

fn print(tally: &Tally) -> io::Result<()> {
    let names = tally.by_table.keys().map(|name| name.chars().count());
    let width = names.fold("table".len(), usize::max);
    let mut out = io::stdout().lock();
    let mut row = |name: &str, cells: [String; 4]| {
        let [a, b, c, d] = cells;
        writeln!(out, "{name:width$}  {a:>9}  {b:>9}  {c:>9}  {d:>13}")
    };
    row("table", COLUMNS.map(|(_, title)| title.to_owned()))?;
    for (table, counts) in &tally.by_table {
        row(
            table,
            COLUMNS.map(|(op, _)| counts.get(&op).unwrap_or(&0).to_string()),
        )?;
    }
    let total = |op| {
        tally
            .by_table
            .values()
            .filter_map(|it| it.get(&op))
            .sum::<usize>()
    };
    row("total", COLUMNS.map(|(op, _)| total(op).to_string()))?;
    writeln!(out, "\n{} notifications", tally.commits)?;
    if tally.merged {
        writeln!(
            out,
            "Some rows were past a limit, and count as invalidations."
        )?;
    }
    Ok(())
}

/// Keeps names and messages from steering the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
