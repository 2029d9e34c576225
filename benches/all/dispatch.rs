//! What listeners cost when a commit does not concern them, and when it concerns them all.

use std::collections::HashSet;

use rowwatch::{Database, Durability, Error, Op, Subscription, Table, Watcher};

use crate::measure::{Bench, Target, report};
use crate::protocol::{Outcome, repeat};

pub fn run(bench: &Bench) -> Outcome<()> {
    one_row(bench)?;
    churn(bench)?;
    fan_out(bench)?;
    unrelated_queries(bench)
}

pub fn row_subscriptions(count: usize) -> Outcome<(Watcher, Vec<Subscription>)> {
    let watcher = Watcher::new()?;
    let subscribe = |row| watcher.subscribe([Table::new("items").rows([row])]);
    let subscriptions = (0..count as i64).map(subscribe).collect::<Result<_, _>>()?;
    watcher.flush()?;
    Ok((watcher, subscriptions))
}

/// Until the last is delivered, so that the dispatcher's time counts.
fn until_flushed(watcher: &Watcher, count: usize, step: impl Fn(usize) -> Outcome<()>) -> Outcome {
    repeat(1, |_| {
        (0..count).try_for_each(&step)?;
        Ok(watcher.flush()?)
    })
}

fn one_row(bench: &Bench) -> Outcome<()> {
    let count = bench.size(10_000);
    let (few, many) = (
        row_subscriptions(10)?,
        row_subscriptions(bench.size(100_000))?,
    );
    let commit = |(watcher, subscriptions): &(Watcher, Vec<Subscription>)| {
        let seconds = until_flushed(watcher, count, |number| {
            watcher.record(Op::Update, "main", "items", number as i64 % 10)?;
            Ok(watcher.notify_committed(true)?)
        });
        let heard = subscriptions[..10].iter().flat_map(Subscription::try_iter);
        assert_eq!(heard.filter(|it| !it.is_init()).count(), count);
        seconds
    };
    let [few, many] = bench.alternate(41, [&mut || commit(&few), &mut || commit(&many)])?;
    let measure = "one-row commit, 100,000 row subscriptions over 10";
    report(
        measure,
        many.over(&few),
        Target::AtMost(1.5),
        many.each(count),
    );
    Ok(())
}

fn churn(bench: &Bench) -> Outcome<()> {
    let count = bench.size(5000);
    let (few, many) = (
        row_subscriptions(100)?,
        row_subscriptions(bench.size(100_000))?,
    );
    let churn = |watcher: &Watcher| {
        until_flushed(watcher, count, |_| {
            let row = Table::new("items").rows([fastrand::i64(0..200_000)]);
            Ok(watcher.subscribe([row]).map(drop)?)
        })
    };
    let [few, many] = bench.alternate(41, [&mut || churn(&few.0), &mut || churn(&many.0)])?;
    let measure = "subscribe and drop, 100,000 present over 100";
    report(
        measure,
        many.over(&few),
        Target::AtMost(2.0),
        many.each(count),
    );
    Ok(())
}

/// A copy of the updates would make a large commit slower to fan out than a small one.
fn fan_out(bench: &Bench) -> Outcome<()> {
    let watcher = Watcher::new()?;
    let subscribe = |_| watcher.subscribe(["items"]);
    let subscriptions: Vec<_> = (0..bench.size(1000))
        .map(subscribe)
        .collect::<Result<_, _>>()?;
    let commit = |rows: usize| {
        for row in 0..rows as i64 {
            watcher.record(Op::Insert, "main", "items", row)?;
        }
        let seconds = until_flushed(&watcher, 1, |_| Ok(watcher.notify_committed(true)?));
        let heard = subscriptions.iter().filter_map(|it| it.try_iter().last());
        assert_eq!(
            heard.map(|it| it.updates().len()).collect::<HashSet<_>>(),
            [rows].into()
        );
        seconds
    };
    let rows = bench.size(10_000);
    let [small, large] = bench.alternate(101, [&mut || commit(1), &mut || commit(rows)])?;
    let measure = "fan-out to 1,000 subscribers, 10,000 rows over 1";
    report(
        measure,
        large.over(&small),
        Target::AtMost(1.5),
        large.each(1),
    );
    Ok(())
}

fn unrelated_queries(bench: &Bench) -> Outcome<()> {
    let open = || -> Outcome<Database> {
        let db = Database::builder()
            .durability(Durability::Off)
            .open(bench.new_path())?;
        db.write(|tx| tx.execute_batch("CREATE TABLE items (n); CREATE TABLE others (n)"))?;
        Ok(db)
    };
    let (bare, followed) = (open()?, open()?);
    let start = |number| {
        let sql = "SELECT count(*) FROM others WHERE n = ?";
        followed
            .live(move |tx| Ok::<i64, Error>(tx.query_row(sql, [number as i64], |it| it.get(0))?))
    };
    let _queries: Vec<_> = (0..bench.size(1000)).map(start).collect::<Result<_, _>>()?;
    followed.flush()?;
    let count = bench.size(1000);
    let commit = |db: &Database| {
        let insert = "INSERT INTO items VALUES (1)";
        repeat(count, |_| {
            Ok(db.write(|tx| tx.prepare_cached(insert)?.execute([]).map(drop))?)
        })
    };
    let [none, many] = bench.alternate(61, [&mut || commit(&bare), &mut || commit(&followed)])?;
    let measure = "a commit, 1,000 unrelated live queries over none";
    report(
        measure,
        many.over(&none),
        Target::AtMost(1.1),
        many.each(count),
    );
    Ok(())
}
