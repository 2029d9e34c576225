//! Time and peak memory at ten times each size, each run in a new process.

use rowwatch::{Database, Error, Op, Watcher};

use crate::contestant::Contestant;
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, Requests, seconds};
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
        let time = seconds(|| work(load, size))?;
        Ok(vec![time, (peak_kilobytes() - before).max(1.0)])
    })
}

fn work(load: &str, size: usize) -> Outcome<()> {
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
