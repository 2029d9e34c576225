//! What the commands cost in a store that is ten times as large, and how long they lock SQLite.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rowwatch::rusqlite::Connection;

use crate::cluster::{self, Cluster};
use crate::measure::{Bench, Target, report};
use crate::protocol::Outcome;

const ROUNDS: usize = 5;

/// Each command's words, and then its arguments.
const BESIDE_HISTORY: &[(&str, &str)] = &[
    ("status", ""),
    ("jobs queues", ""),
    ("jobs list", "--limit 50"),
    ("jobs list", "--status pending"),
    ("jobs list", "--status failed"),
    ("jobs list", "--status cancelled"),
    ("jobs list", "empty"),
    ("jobs purge", "--older-than 30d"),
    ("jobs purge", "--status cancelled"),
    ("prune", "--older-than 30d"),
    ("prune", "--keep 1000000000"),
    ("prune", "--keep 0 --spare a"),
];

pub fn tables(bench: &Bench) -> Outcome<()> {
    beside_tables(bench, || Ok(Db::file(bench)))
}

pub fn history(bench: &Bench) -> Outcome<()> {
    beside_history(bench, || Ok(Db::file(bench)))
}

pub fn locks(bench: &Bench) -> Outcome<()> {
    let (history, tables) = (Db::file(bench), Db::file(bench));
    history.add_history(bench.size(50_000))?;
    tables.add_tables(bench.size(500))?;
    for (db, words, arguments) in [
        (&history, "prune", "--keep 0"),
        (&history, "jobs purge", "other --status completed"),
        (&history, "jobs drop", "q"),
        (&tables, "track", ""),
        (&tables, "migrate", "-- true"),
        (&tables, "untrack", ""),
    ] {
        let longest = db.longest_lock(words, arguments)?.as_secs_f64();
        let measure = format!("the longest lock of {words}, ms");
        report(&measure, longest * 1e3, Target::AtMost(100.0), "");
    }
    Ok(())
}

pub fn on_postgres(bench: &Bench) -> Outcome<()> {
    let cluster = Cluster::new("fsync = off");
    let new = || {
        let name = format!("growth_{}", fastrand::u64(..));
        Db(cluster.url()).sql(&format!("CREATE DATABASE {name}"))?;
        Ok(Db(cluster::with_database(&cluster.url(), &name)))
    };
    beside_history(bench, new)?;
    beside_tables(bench, new)
}

fn beside_tables(bench: &Bench, new: impl Fn() -> Outcome<Db>) -> Outcome<()> {
    let dbs = [new()?, new()?];
    dbs[0].add_tables(bench.size(50))?;
    dbs[1].add_tables(10 * bench.size(50))?;
    let (few, many) = (dbs[0].time("track", "")?[0], dbs[1].time("track", "")?[0]);
    let detail = format!("{few:.2} s, {many:.2} s");
    report(
        "ten times the tables: track",
        many / few,
        Target::AtMost(12.0),
        detail,
    );
    for (words, arguments) in [("status", ""), ("append", "a 1")] {
        let measure = format!("ten times the tables: {words}");
        let many = compare(bench, &measure, 12.0, |side| {
            dbs[side].time(words, arguments)
        })?;
        if words == "status" {
            report(
                "status with 500 tables, seconds",
                many,
                Target::AtMost(1.0),
                "",
            );
        }
    }
    Ok(())
}

fn beside_history(bench: &Bench, new: impl Fn() -> Outcome<Db>) -> Outcome<()> {
    let dbs = [new()?, new()?];
    dbs[0].add_history(bench.size(50_000))?;
    dbs[1].add_history(10 * bench.size(50_000))?;
    for (words, arguments) in BESIDE_HISTORY {
        let measure = format!("ten times the history: {words} {arguments}");
        compare(bench, &measure, 2.0, |side| {
            dbs[side].time(words, arguments)
        })?;
    }
    let servers = [Server::start(&dbs[0])?, Server::start(&dbs[1])?];
    let measure = "ten times the history: /metrics";
    compare(bench, measure, 2.0, |side| servers[side].time_metrics()).map(drop)
}

/// Times the small side, 0, and the large one, 1. Gives the seconds of the large one.
fn compare(
    bench: &Bench,
    measure: &str,
    limit: f64,
    time: impl Fn(usize) -> Outcome,
) -> Outcome<f64> {
    let [small, large] = bench.alternate(ROUNDS, [&mut || time(0), &mut || time(1)])?;
    let detail = format!("{}, {}", small.each(1), large.each(1));
    report(measure, large.over(&small), Target::AtMost(limit), detail);
    Ok(large.median())
}

/// A path or a URL.
struct Db(String);

impl Db {
    fn file(bench: &Bench) -> Self {
        Self(bench.new_path().display().to_string())
    }

    fn command(&self, words: &str, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowwatch"));
        command.args(words.split(' ')).arg(&self.0);
        command.args(arguments.split_whitespace());
        command
    }

    fn time(&self, words: &str, arguments: &str) -> Outcome {
        let began = Instant::now();
        let output = self.command(words, arguments).output()?;
        match output.status.success() {
            true => Ok(vec![began.elapsed().as_secs_f64()]),
            false => Err(String::from_utf8(output.stderr)?.into()),
        }
    }

    fn sql(&self, sql: &str) -> Outcome<()> {
        match self.0.starts_with("postgres") {
            true => Ok(cluster::connect(&self.0).batch_execute(sql)?),
            false => {
                Ok(Connection::open(&self.0)?.execute_batch(&format!("BEGIN; {sql}; COMMIT"))?)
            }
        }
    }

    fn add_tables(&self, count: usize) -> Outcome<()> {
        let table =
            |it| format!("CREATE TABLE t{it} (id INTEGER PRIMARY KEY, a TEXT, b TEXT, c INTEGER);");
        self.sql(&String::from_iter((0..count).map(table)))
    }

    /// So many recent events and finished jobs, and after them ten jobs that wait and ten that have failed.
    fn add_history(&self, count: usize) -> Outcome<()> {
        self.time("migrate", "")?;
        let now = std::time::UNIX_EPOCH.elapsed()?.as_micros();
        let numbers = format!(
            "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count} + 20)"
        );
        self.sql(&format!(
            "INSERT INTO rowwatch_events (seq, time, type, payload) {numbers} SELECT n, {now}, 'a', '0' FROM numbers;
             INSERT INTO rowwatch_jobs (queue, name, state, priority, created_at, due_at, finished_at, options, payload)
             {numbers} SELECT CASE WHEN n % 4 = 0 THEN 'other' ELSE 'q' END, 'a',
                 CASE WHEN n <= {count} THEN 'completed' WHEN n <= {count} + 10 THEN 'failed' ELSE 'ready' END,
                 0, {now}, {now}, CASE WHEN n <= {count} + 10 THEN {now} END, '{{}}', '0' FROM numbers"
        ))?;
        // This stands for what autovacuum does while a history grows.
        match self.0.starts_with("postgres") {
            true => self.sql("VACUUM ANALYZE"),
            false => Ok(()),
        }
    }

    /// The longest time for which another program finds the write lock taken while a command runs.
    fn longest_lock(&self, words: &str, arguments: &str) -> Outcome<Duration> {
        self.time("migrate", "")?;
        let probe = Connection::open(&self.0)?;
        probe.busy_timeout(Duration::ZERO)?;
        let mut command = self.command(words, arguments);
        let mut child = command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let (mut was_free_at, mut longest) = (Instant::now(), Duration::ZERO);
        loop {
            match probe.execute_batch("BEGIN IMMEDIATE; ROLLBACK") {
                Ok(()) => was_free_at = Instant::now(),
                Err(_) => longest = longest.max(was_free_at.elapsed()),
            }
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(longest),
                Some(status) => return Err(format!("{words}: {status}").into()),
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }
}

/// It is killed when it is dropped.
struct Server {
    child: Child,
    address: String,
}

impl Server {
    fn start(db: &Db) -> Outcome<Self> {
        let mut command = db.command("serve", "--listen 127.0.0.1:0");
        let mut child = command
            .env_remove("ROWWATCH_TOKEN")
            .stdout(Stdio::piped())
            .spawn()?;
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().ok_or("no output")?).read_line(&mut line)?;
        let address = line
            .trim()
            .trim_start_matches("listening on http://")
            .to_owned();
        Ok(Self { child, address })
    }

    fn time_metrics(&self) -> Outcome {
        let (began, mut answer) = (Instant::now(), String::new());
        let mut stream = TcpStream::connect(&self.address)?;
        let request = format!(
            "GET /metrics HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n",
            self.address
        );
        stream.write_all(request.as_bytes())?;
        stream.read_to_string(&mut answer)?;
        match answer.contains("rowwatch_queue_jobs") {
            true => Ok(vec![began.elapsed().as_secs_f64()]),
            false => Err(answer.into()),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
