//! PostgreSQL with its default settings, beside factstr, and what the journal's lock costs.

use std::cell::Cell;

use rowwatch::journal::Journal;
use rowwatch::postgres::Client;
use rowwatch::store::Postgres;

use crate::cluster::{self, Cluster};
use crate::contestant::Contestant;
use crate::journal;
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, repeat};
use crate::served::event;

pub fn run(bench: &Bench) -> Outcome<()> {
    let (cluster, databases) = (Cluster::new(""), Cell::new(0));
    let new_url = || -> Outcome<String> {
        let name = format!("bench_{}", databases.replace(databases.get() + 1));
        cluster::connect(&cluster.url()).batch_execute(&format!("CREATE DATABASE {name}"))?;
        Ok(cluster::with_database(&cluster.url(), &name))
    };
    let pair = || -> Outcome<_> {
        Ok([
            Contestant::rowwatch(&[&new_url()?])?,
            Contestant::peer(bench, "factstr", &[&new_url()?])?,
        ])
    };
    journal::compare(bench, "PostgreSQL", &["factstr"], pair)?;

    let url = new_url()?;
    let mut ours = [
        Contestant::rowwatch(&[&url])?,
        Contestant::rowwatch(&[&url])?,
    ];
    ours[1].ask("listen-for-events", 0)?;
    let [delays] = bench.alternate(8, [&mut || journal::delays(bench, &mut ours)])?;
    report(
        "append to a reader in another process, median, ms",
        delays.median() * 1e3,
        Target::None,
        "",
    );
    let count = bench.size(300);
    for (measure, verb) in [("1 thread", "work"), ("16 threads", "work-on-16")] {
        let [seconds] = bench.alternate(
            5,
            [&mut || {
                ours[0]
                    .ask("enqueue", count)
                    .and_then(|_| ours[0].ask(verb, count))
            }],
        )?;
        report(
            &format!("no-op jobs a second on {measure}"),
            count as f64 / seconds.median(),
            Target::None,
            "",
        );
    }
    the_lock(bench, &new_url()?)
}

fn the_lock(bench: &Bench, url: &str) -> Outcome<()> {
    let (journal, count) = (Journal::open(&Postgres::connect(url)?)?, bench.size(100));
    cluster::connect(url)
        .batch_execute("CREATE TABLE plain (id BIGSERIAL PRIMARY KEY, note TEXT)")?;

    // Each writer has a transaction with a row of its own, with or without an event.
    let write = |writers: usize, appends: bool| {
        let commit = |client: &mut Client| -> rowwatch::Result<()> {
            let mut tx = client.transaction()?;
            tx.batch_execute("INSERT INTO plain (note) VALUES ('a')")?;
            if appends {
                journal.append_batch_in(&mut tx, &[event(0)?])?;
            }
            Ok(tx.commit()?)
        };
        let mut clients = Vec::from_iter((0..writers).map(|_| cluster::connect(url)));
        repeat(1, |_| {
            std::thread::scope(|scope| {
                let threads = Vec::from_iter(
                    clients
                        .iter_mut()
                        .map(|it| scope.spawn(|| (0..count).try_for_each(|_| commit(it)))),
                );
                threads
                    .into_iter()
                    .try_for_each(|it| Ok(it.join().map_err(|_| "a writer has panicked")??))
            })
        })
    };
    let show = |measure: &str, [without, with]: [Samples; 2], count| {
        report(
            measure,
            with.over(&without),
            Target::None,
            format!("{} and {}", with.rate(count), without.rate(count)),
        );
    };
    for writers in [1, 8] {
        let samples = bench.alternate(
            7,
            [&mut || write(writers, false), &mut || write(writers, true)],
        )?;
        show(
            &format!("a transaction with an append over one without, {writers} at once"),
            samples,
            writers * count,
        );
    }
    Ok(())
}
