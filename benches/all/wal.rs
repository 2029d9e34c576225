//! Reading another process's rows from the WAL: how exact it is, and what it costs both sides.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rowwatch::{Database, Subscription};
use rusqlite::Connection;

use crate::contestant::Contestant;
use crate::measure::{Bench, Target, Time, report};
use crate::protocol::{Outcome, Requests, seconds};
use crate::scaling::peak_kilobytes;

pub const VERB: &str = "--follow";

/// With its index, a row takes about 250 bytes.
const ROWS_IN_A_MEGABYTE: usize = 4000;

/// 200 commits a second.
const GAP: Duration = Duration::from_millis(5);

pub fn run(bench: &Bench) -> Outcome<()> {
    steady_writer(bench)?;
    large_file(bench)
}

/// The reader's side.
pub fn serve(path: &str) -> Outcome<()> {
    let mut opened: Option<(Database, Option<Subscription>)> = None;
    Requests::new().serve(|verb, _| match (verb, &opened) {
        ("idle" | "listen", _) => {
            let before = peak_kilobytes();
            let time = seconds(|| {
                let db = Database::builder().read_only(true).open(path)?;
                let all = (verb == "listen").then(|| db.watcher().subscribe_all());
                opened = Some((db, all.transpose()?));
                Ok(())
            })?;
            Ok(vec![time, (peak_kilobytes() - before) / 1024.0])
        }
        ("count-exact", Some((db, Some(all)))) => {
            db.flush()?;
            let commits = all.try_iter().filter(|it| !it.is_init());
            let exact = commits.filter(|it| it.updates().all(|update| update.rowid().is_some()));
            Ok(vec![exact.count() as f64])
        }
        _ => Err(format!("no request named {verb}").into()),
    })
}

fn steady_writer(bench: &Bench) -> Outcome<()> {
    let (rounds, count) = (10, bench.size(200));
    for synchronous in ["FULL", "NORMAL"] {
        let [mut idle, mut heard] = [
            Scene::new(bench, 100, "idle")?,
            Scene::new(bench, 100, "listen")?,
        ];
        for scene in [&idle, &heard] {
            scene
                .writer
                .pragma_update(None, "synchronous", synchronous)?;
        }
        let [beside_idle, beside_listener] = bench.alternate(
            rounds,
            [&mut || idle.commit(count), &mut || heard.commit(count)],
        )?;
        let [floor, ours] = [beside_idle.median(), beside_listener.median()];
        let measure = format!("its commits at {synchronous}, beside us over an idle reader");
        report(
            &measure,
            ours / floor,
            Target::AtMost(1.03),
            format!("{} and {}", Time(ours), Time(floor)),
        );
        let exact = 100.0 * heard.reader.ask("count-exact", 0)?[0] / heard.commits as f64;
        let measure = "commits to a 100 MB file that name their rows, %";
        report(
            measure,
            exact,
            Target::AtLeast(95.0),
            format!("of {}", heard.commits),
        );
    }
    Ok(())
}

fn large_file(bench: &Bench) -> Outcome<()> {
    let [mut small, mut large] = [
        Scene::new(bench, 10, "listen")?,
        Scene::new(bench, 1000, "listen")?,
    ];
    let [time, memory] = large.start;
    report(
        "starting on a 1 GB file, seconds",
        time,
        Target::AtMost(0.5),
        Time(time),
    );
    report(
        "starting on a 1 GB file, MB",
        memory,
        Target::AtMost(16.0),
        "",
    );
    if !cfg!(target_os = "linux") {
        println!("  the reader's processor time is measured on Linux only");
        return Ok(());
    }
    let count = bench.size(200);
    let cost = |scene: &mut Scene| {
        let before = scene.reader.cpu_seconds()?;
        scene.commit(count)?;
        scene.reader.ask("count-exact", 0)?;
        Ok(vec![scene.reader.cpu_seconds()? - before])
    };
    let [small, large] =
        bench.alternate(9, [&mut || cost(&mut small), &mut || cost(&mut large)])?;
    let measure = "the reader's time for a commit, 1 GB over 10 MB";
    report(
        measure,
        large.over(&small),
        Target::AtMost(1.3),
        large.each(count),
    );
    Ok(())
}

/// A file, its writer in this process, and a reader in another.
struct Scene {
    writer: Connection,
    reader: Contestant,
    /// The seconds and megabytes that the reader took to start.
    start: [f64; 2],
    rows: usize,
    commits: usize,
    _file: Removed,
}

struct Removed(PathBuf);

impl Scene {
    fn new(bench: &Bench, megabytes: usize, verb: &str) -> Outcome<Self> {
        let (path, rows) = (bench.new_path(), bench.size(megabytes * ROWS_IN_A_MEGABYTE));
        let writer = fill(&path, rows)?;
        let mut reader = Contestant::rowwatch(&[&VERB, &path])?;
        let start = reader.ask(verb, 0)?.try_into().or(Err("two numbers"))?;
        Ok(Self {
            writer,
            reader,
            start,
            rows,
            commits: 0,
            _file: Removed(path),
        })
    }

    /// The seconds of each commit, which inserts, updates or deletes one row.
    fn commit(&mut self, count: usize) -> Outcome {
        let started = Instant::now();
        let mut commit = |number: u32| {
            std::thread::sleep((GAP * number).saturating_sub(started.elapsed()));
            let sql = match number % 4 {
                0 => "INSERT INTO orders (customer, note) VALUES (?1 % 5000, hex(randomblob(110)))",
                1 => "DELETE FROM orders WHERE id = (SELECT min(id) FROM orders WHERE id >= ?1)",
                _ => {
                    "UPDATE orders SET note = hex(randomblob(110)) WHERE id = (SELECT min(id) FROM orders WHERE id >= ?1)"
                }
            };
            let (mut statement, row) = (
                self.writer.prepare_cached(sql)?,
                fastrand::i64(0..self.rows as i64 / 2),
            );
            self.commits += 1;
            seconds(|| Ok(statement.execute([row]).map(drop)?))
        };
        (0..count as u32).map(&mut commit).collect()
    }
}

impl Drop for Removed {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

fn fill(path: &Path, rows: usize) -> Outcome<Connection> {
    let conn = Connection::open(path)?;
    conn.execute_batch(&format!(
        "PRAGMA journal_mode = OFF;
         CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, note TEXT);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
             INSERT INTO orders SELECT i, i % 5000, printf('%.220c', 'x') FROM n;
         CREATE INDEX by_customer ON orders (customer);
         PRAGMA journal_mode = WAL;
         PRAGMA synchronous = NORMAL;
         SELECT count(*) FROM sqlite_master"
    ))?;
    Ok(conn)
}
