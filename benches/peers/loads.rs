//! The loads on one connection, shared by rowwatch and sqlite-watcher.

use std::path::Path;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use rusqlite::Connection;

use super::protocol::{BATCH, Outcome, repeat};

const INSERT: &str = "INSERT INTO items (name, quantity) VALUES ('a plain row', ?)";

pub fn connect(path: &Path) -> Outcome<Connection> {
    let conn = Connection::open(path)?;
    conn.execute_batch(
        "PRAGMA journal_mode = WAL;
         PRAGMA synchronous = OFF;
         CREATE TABLE IF NOT EXISTS items (id INTEGER PRIMARY KEY, name TEXT, quantity INTEGER);",
    )?;
    Ok(conn)
}

pub trait Subject {
    fn conn(&self) -> &Connection;

    /// What the library asks of the writer after each commit.
    fn committed(&mut self) -> Outcome<()> {
        Ok(())
    }
}

impl Subject for Connection {
    fn conn(&self) -> &Connection {
        self
    }
}

/// The seconds that the writer takes.
pub fn run(subject: &mut impl Subject, load: &str, count: usize) -> Outcome {
    let insert =
        |conn: &Connection, number: usize| conn.prepare_cached(INSERT)?.execute([number as i64]);
    let cached = |conn: &Connection, sql| conn.prepare_cached(sql)?.execute([]);
    subject.conn().execute("DELETE FROM items", [])?;
    match load {
        "one-row" => repeat(count, |number| {
            insert(subject.conn(), number)?;
            subject.committed()
        }),
        "one-row-transaction" | "hundred-rows" => {
            let rows = if load == "hundred-rows" { BATCH } else { 1 };
            repeat(count, |_| {
                cached(subject.conn(), "BEGIN")?;
                (0..rows).try_for_each(|number| insert(subject.conn(), number).map(drop))?;
                cached(subject.conn(), "COMMIT")?;
                subject.committed()
            })
        }
        "bulk" => repeat(1, |_| {
            fill(subject.conn(), count)?;
            subject.committed()
        }),
        "uncached" => repeat(count, |number| {
            subject.conn().execute(INSERT, [number as i64])?;
            subject.committed()
        }),
        "select" => {
            fill(subject.conn(), 1000)?;
            repeat(count, |number| {
                let sql = "SELECT quantity FROM items WHERE id = ?";
                let id = [1 + number as i64 % 1000];
                let mut select = subject.conn().prepare_cached(sql)?;
                Ok(select.query_row(id, |row| row.get::<_, i64>(0).map(drop))?)
            })
        }
        _ => Err(format!("no load named {load}").into()),
    }
}

/// For each of `count` writes, the seconds from its start until a blocked thread has woken. That
/// thread sends the time to `woken`.
pub fn latencies(subject: &mut impl Subject, woken: &Receiver<Instant>, count: usize) -> Outcome {
    let sample = |number: usize| {
        // Long enough for every other thread to go to sleep.
        std::thread::sleep(Duration::from_micros(500));
        let started = Instant::now();
        subject
            .conn()
            .prepare_cached(INSERT)?
            .execute([number as i64])?;
        subject.committed()?;
        Ok((woken.recv()? - started).as_secs_f64())
    };
    (0..count).map(sample).collect()
}

fn fill(conn: &Connection, rows: usize) -> rusqlite::Result<usize> {
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)
        INSERT INTO items (name, quantity) SELECT 'a plain row', i FROM n";
    conn.prepare_cached(sql)?.execute([rows as i64])
}
