//! Time and peak memory at ten times each size, each run in a new process.

use std::time::Instant;

use rowwatch::{Database, Error, Op, Watcher};

use crate::contestant::Contestant;
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, Requests};
use crate::{dispatch, loads};

pub const VERB: &str = "--scaling";

pub fn run(bench: &Bench) -> Outcome<()> {
    for (load, size) in [
        ("rows in a commit", 40_000),
        ("commits", 20_000),
        ("tables in a commit", 10_000),
        ("row subscriptions", 20_000),
        ("subscribers of a table", 10_000),
        ("live queries", 2000),
        ("tables with a keyed query", 200),
    ] {
        let size = bench.size(size);
        let run =
            |size: usize| Contestant::rowwatch(&[&VERB, &load, &size.to_string()])?.ask("run", 1);
        let both = bench.alternate(7, [&mut || run(size), &mut || run(10 * size)])?;
        let [time, memory] = [0, 1].map(|first| {
            let pick = |it: &Samples| Samples(it.0[first..].iter().copied().step_by(2).collect());
            pick(&both[1]).over(&pick(&both[0]))
        });
        let measure = format!("{} {load} over {size}, time", 10 * size);
        // Linear is 10. The rest is room for caches, which the larger size outgrows.
        report(
            &measure,
            time,
            Target::AtMost(13.0),
            format!("memory {memory:.1}"),
        );
    }
    Ok(())
}

pub fn serve(load: &str, size: usize) -> Outcome<()> {
    Requests::new().serve(|_, _| {
        let before = peak_kilobytes();
        let mut start = Instant::now();
        work(load, size, &mut start)?;
        let time = start.elapsed().as_secs_f64();
        Ok(vec![time, (peak_kilobytes() - before).max(1.0)])
    })
}

/// A load moves `start` past any preparation.
fn work(load: &str, size: usize, start: &mut Instant) -> Outcome<()> {
    if load == "live queries" {
        let db = Database::open_in_memory()?;
        db.write(|tx| tx.execute_batch("CREATE TABLE items (n)"))?;
        let sql = "SELECT count(*) FROM items";
        let start = |_| db.live(move |tx| Ok::<i64, Error>(tx.query_row(sql, [], |it| it.get(0))?));
        let _queries: Vec<_> = (0..size).map(start).collect::<Result<_, _>>()?;
        db.flush()?;
        db.write(|tx| tx.execute("INSERT INTO items VALUES (1)", []))?;
        return Ok(db.flush()?);
    }
    if load == "tables with a keyed query" {
        let folder = tempfile::tempdir()?;
        let builder = Database::builder().durability(rowwatch::Durability::Off);
        let db = builder.open(folder.path().join("tables.db"))?;
        let create = |it| format!("CREATE TABLE t{it} (k, v);");
        // SQLite's own cost for each new table grows with the schema, so it is not timed.
        db.write(|tx| tx.execute_batch(&(0..size).map(create).collect::<String>()))?;
        *start = Instant::now();
        let query = |it| {
            let sql = format!("SELECT count(v) FROM t{it} WHERE k = 1");
            db.live(move |tx| tx.query_row(&sql, [], |it| it.get::<_, i64>(0)))
        };
        let _queries: Vec<_> = (0..size).map(query).collect::<Result<_, _>>()?;
        db.flush()?;
        db.write(|tx| tx.execute_batch(&create(size)))?;
        return Ok(db.flush()?);
    }
    if load == "row subscriptions" {
        let (watcher, _subscriptions) = dispatch::row_subscriptions(size)?;
        (0..size as i64).try_for_each(|row| watcher.record(Op::Update, "main", "items", row))?;
        watcher.notify_committed(true)?;
        return Ok(watcher.flush()?);
    }

    let (watcher, mut conn) = (Watcher::new()?, loads::connect(":memory:".as_ref())?);
    watcher.watch(&mut conn)?;
    let subscribers = if load == "subscribers of a table" {
        size
    } else {
        1
    };
    let subscribe = |_| watcher.subscribe_all();
    let _subscriptions: Vec<_> = (0..subscribers).map(subscribe).collect::<Result<_, _>>()?;
    match load {
        "rows in a commit" => drop(loads::run(&mut conn, "bulk", size)?),
        "commits" => drop(loads::run(&mut conn, "one-row", size)?),
        "tables in a commit" => {
            (0..size)
                .try_for_each(|it| watcher.record(Op::Insert, "main", &format!("t{it}"), 1))?;
            watcher.notify_committed(true)?;
        }
        _ => drop(loads::run(&mut conn, "one-row", 10)?),
    }
    Ok(watcher.flush()?)
}

/// Not a number where Linux does not tell.
pub fn peak_kilobytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kilobytes = peak.and_then(|it| it.trim_end_matches("kB").trim().parse().ok());
    kilobytes.unwrap_or(f64::NAN)
}
