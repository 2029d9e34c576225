//! Jobs, beside honker, and behind a large backlog.

use std::time::Duration;

use rowwatch::jobs::{Context, Jobs, NewJob, Queue};
use rowwatch::{Database, Durability};

use crate::contestant::Contestant;
use crate::measure::{Bench, Target, report};
use crate::protocol::{Outcome, repeat};
use crate::served::{job, work};

pub fn run(bench: &Bench) -> Outcome<()> {
    let count = bench.size(1000);
    let pair = || -> Outcome<_> {
        let ours = Contestant::rowwatch(&[&bench.new_path(), &"NORMAL"])?;
        Ok((
            ours,
            Contestant::peer(bench, "honker", &[&bench.new_path(), &"NORMAL"])?,
        ))
    };
    let (mut ours, mut theirs) = pair()?;
    let [ours, theirs] = bench.alternate(
        21,
        [&mut || ours.ask("enqueue", count), &mut || {
            theirs.ask("enqueue", count)
        }],
    )?;
    let detail = format!("{}; honker {}", ours.rate(count), theirs.rate(count));
    report(
        "single enqueues, over honker",
        theirs.over(&ours),
        Target::AtLeast(1.0),
        detail,
    );

    for (measure, verb, target) in [
        ("1 thread", "work", Target::AtLeast(3.0)),
        ("16 threads", "work-on-16", Target::None),
    ] {
        let (mut ours, mut theirs) = pair()?;
        let drain =
            |it: &mut Contestant, verb| it.ask("enqueue", count).and_then(|_| it.ask(verb, count));
        let [ours, theirs] = bench.alternate(
            9,
            [&mut || drain(&mut ours, verb), &mut || {
                drain(&mut theirs, "work")
            }],
        )?;
        let detail = format!("{}; honker {}", ours.rate(count), theirs.rate(count));
        report(
            &format!("no-op jobs on {measure}, over honker's claim and ack"),
            theirs.over(&ours),
            target,
            detail,
        );
    }

    // The state, the timer and the time of finishing.
    for (kind, columns) in [
        ("waiting", "'ready', NULL, NULL"),
        ("delayed", "'delayed', 9e15 + n, NULL"),
        ("finished", "'completed', 9e15 + n, 1"),
    ] {
        let (small, large) = (
            backlog(bench, bench.size(1000), columns)?,
            backlog(bench, bench.size(1_000_000), columns)?,
        );
        let drain = |queue: &Queue| {
            queue.add_batch(&vec![job(0)?.priority(1); count / 2])?;
            work(queue, count / 2, 1)
        };
        let [small, large] = bench.alternate(11, [&mut || drain(&small), &mut || drain(&large)])?;
        let measure = format!("a job beside a million {kind} ones, over a thousand");
        report(
            &measure,
            large.over(&small),
            Target::AtMost(1.5),
            small.each(count / 2),
        );
    }
    let children = bench.size(100);
    let [few, many] = bench.alternate(
        9,
        [&mut || join(bench, children), &mut || {
            join(bench, 10 * children)
        }],
    )?;
    let detail = format!("{} and {}", many.each(1), few.each(1));
    report(
        "spawning and joining 1,000 children, over 100",
        many.over(&few),
        Target::AtMost(12.0),
        detail,
    );
    Ok(())
}

fn join(bench: &Bench, children: usize) -> Outcome {
    let jobs = Jobs::open(
        &Database::builder()
            .durability(Durability::Normal)
            .open(bench.new_path())?,
    )?;
    let parent = move |context: &mut Context, (): ()| {
        let spawned = (0..children).map(|it| context.spawn("child", NewJob::new("child", &it)?));
        let spawned = spawned.collect::<Result<Vec<_>, _>>()?;
        spawned
            .into_iter()
            .try_for_each(|it| Ok(context.join::<()>(it)??))
    };
    let queue = jobs.queue("family")?;
    let _worker = queue
        .worker()
        .handle("parent", parent)
        .handle("child", |_, _: usize| Ok(()))
        .start()?;
    repeat(1, |_| {
        let parent = jobs.wait(queue.add(NewJob::new("parent", &())?)?, Duration::MAX)?;
        Ok(parent.ok_or("it never ended")?.result::<()>().map(drop)?)
    })
}

/// Written in SQL, since a million jobs would take minutes to finish.
fn backlog(bench: &Bench, jobs: usize, columns: &str) -> Outcome<Queue> {
    let db = Database::builder()
        .durability(Durability::Normal)
        .open(bench.new_path())?;
    let queue = Jobs::open(&db)?.queue("orders")?;
    db.write(|tx| {
        tx.execute_batch(&format!(
            "WITH RECURSIVE counter (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter LIMIT {jobs})
             INSERT INTO rowwatch_jobs (queue, name, priority, created_at, due_at, options, payload, state, timer_at, finished_at)
             SELECT 'orders', 'order', 0, 0, 0, '{{}}', n, {columns} FROM counter"
        ))
    })?;
    db.write_without_transaction(|conn| conn.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)"))?;
    Ok(queue)
}
