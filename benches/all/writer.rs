//! What watching costs the writer, and how soon a receiver hears.

use std::thread;
use std::time::Instant;

use crossbeam_channel::{Sender, unbounded};
use rowwatch::Watcher;
use rusqlite::Connection;

use crate::contestant::Contestant;
use crate::loads::{self, Subject};
use crate::measure::{Bench, Target, Time, report};
use crate::protocol::Outcome;

pub fn overhead(bench: &Bench) -> Outcome<()> {
    for (measure, load, count, limit) in [
        ("1-row commits", "one-row", 1000, 1.08),
        ("100 statements to a commit", "hundred-rows", 100, 1.15),
        ("one 300,000-row statement", "bulk", 300_000, 1.05),
        ("cached point SELECTs", "select", 5000, 1.15),
        ("uncached one-row writes", "uncached", 1000, 1.20),
    ] {
        let (count, is_bulk) = (bench.size(count), load == "bulk");
        let mut plain = loads::connect(&bench.new_path())?;
        let (watcher, mut watched) = watched(bench, || ())?;
        let mut peer = Contestant::peer(bench, "sqlite-watcher", &[&bench.new_path(), &"writer"])?;
        let [plain, ours, theirs] = bench.alternate(
            if is_bulk { 21 } else { 61 },
            [
                &mut || loads::run(&mut plain, load, count),
                &mut || {
                    loads::run(&mut watched, load, count)
                        .and_then(|it| Ok(watcher.flush().map(|()| it)?))
                },
                &mut || peer.ask(load, count),
            ],
        )?;
        let detail = format!(
            "unwatched {}; sqlite-watcher {:.2}",
            plain.each(if is_bulk { 1 } else { count }),
            theirs.over(&plain)
        );
        report(
            &format!("{measure}, over unwatched"),
            ours.over(&plain),
            Target::AtMost(limit),
            detail,
        );
    }
    Ok(())
}

pub fn latency(bench: &Bench) -> Outcome<()> {
    let count = bench.size(100);
    let ((wake, woken), (signal, signals)) = (unbounded(), unbounded());
    let report_wake = move || {
        let _ = wake.send(Instant::now());
    };
    let (_watcher, mut watched) = watched(bench, report_wake.clone())?;
    let mut floor = Signalling(loads::connect(&bench.new_path())?, signal);
    let (relay, relayed) = unbounded();
    thread::spawn(move || signals.iter().try_for_each(|()| relay.send(())));
    thread::spawn(move || relayed.iter().for_each(|()| report_wake()));
    let mut peer = Contestant::peer(bench, "sqlite-watcher", &[&bench.new_path(), &"latency"])?;
    let samples = bench.alternate(
        60,
        [
            &mut || loads::latencies(&mut floor, &woken, count),
            &mut || loads::latencies(&mut watched, &woken, count),
            &mut || peer.ask("latency", count),
        ],
    )?;
    for (name, share, target) in [
        ("median", 0.5, Target::AtMost(1.2)),
        ("p99", 0.99, Target::None),
    ] {
        let [floor, ours, theirs] = samples.each_ref().map(|it| it.quantile(share));
        let detail = format!(
            "floor {}; sqlite-watcher {:.2}",
            Time(floor),
            theirs / floor
        );
        let measure = format!("write to receiver, {name}, over a bare relay");
        report(&measure, ours / floor, target, detail);
    }
    Ok(())
}

/// A watched connection, and a thread that blocks on a subscription and calls `on_commit`.
fn watched(bench: &Bench, on_commit: impl Fn() + Send + 'static) -> Outcome<(Watcher, Connection)> {
    let (watcher, mut conn) = (Watcher::new()?, loads::connect(&bench.new_path())?);
    watcher.watch(&mut conn)?;
    let subscription = watcher.subscribe(["items"])?;
    thread::spawn(move || subscription.iter().skip(1).for_each(|_| on_commit()));
    Ok((watcher, conn))
}

/// An unwatched connection whose writer wakes a thread that does nothing but wake the receiver.
struct Signalling(Connection, Sender<()>);

impl Subject for Signalling {
    fn conn(&self) -> &Connection {
        &self.0
    }

    fn committed(&mut self) -> Outcome<()> {
        Ok(self.1.send(())?)
    }
}
