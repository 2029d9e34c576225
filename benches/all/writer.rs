//! What watching costs the writer, and how soon a receiver hears.

use std::thread;
use std::time::Instant;

use crossbeam_channel::{Sender, unbounded};
use rowwatch::Watcher;
use rusqlite::Connection;

use crate::contestant::Contestant;
use crate::floors::Floor;
use crate::loads::{self, Subject};
use crate::measure::{Bench, Target, Time, report};
use crate::protocol::Outcome;

/// How far above the floor of its callbacks a load may lie, where that is more than its limit.
const ABOVE_FLOOR: f64 = 0.05;

pub fn overhead(bench: &Bench) -> Outcome<()> {
    for (measure, load, count, limit) in [
        ("BEGIN, 1 row and COMMIT", "one-row-transaction", 1000, 1.10),
        ("1-row commits without BEGIN", "one-row", 1000, 1.10),
        ("100 statements to a commit", "hundred-rows", 200, 1.10),
        ("uncached one-row writes", "uncached", 1000, 1.10),
        ("one 300,000-row statement", "bulk", 300_000, 1.05),
        ("cached point SELECTs", "select", 5000, 1.15),
    ] {
        compare(bench, measure, load, bench.size(count), limit)?;
    }
    Ok(())
}

/// Runs one load unwatched, on each floor, and watched.
fn compare(bench: &Bench, measure: &str, load: &str, count: usize, limit: f64) -> Outcome<()> {
    let is_bulk = load == "bulk";
    let connect = || loads::connect(&bench.new_path());
    let side = |mut conn: Connection| move || loads::run(&mut conn, load, count);
    let floor = |floor: Floor| connect().map(|conn| side(floor.set_on(conn)));
    let [hooks, starts, ends, authorizer] = Floor::ALL.map(floor);
    let (unheard_watcher, mut unheard) = (Watcher::new()?, connect()?);
    unheard_watcher.watch(&mut unheard)?;
    let (watcher, mut heard) = watched(bench, || ())?;
    let mut peer = Contestant::peer(bench, "sqlite-watcher", &[&bench.new_path(), &"writer"])?;
    let [plain, floors @ .., unheard, heard, theirs] = bench.alternate(
        if is_bulk { 15 } else { 61 },
        [
            &mut side(connect()?),
            &mut hooks?,
            &mut starts?,
            &mut ends?,
            &mut authorizer?,
            &mut side(unheard),
            &mut || {
                loads::run(&mut heard, load, count)
                    .and_then(|it| Ok(watcher.flush().map(|()| it)?))
            },
            &mut || peer.ask(load, count),
        ],
    )?;
    let floors = floors.map(|it| it.over(&plain));
    let [.., highest_floor] = floors;
    let reachable = ((highest_floor + ABOVE_FLOOR) * 100.0).round() / 100.0;
    report(
        &format!("{measure}, over unwatched"),
        heard.over(&plain),
        Target::AtMost(if is_bulk { limit } else { limit.max(reachable) }),
        format!("unwatched {}", plain.each(if is_bulk { 1 } else { count })),
    );
    let others = [
        ("rowwatch with nobody listening", unheard.over(&plain)),
        ("sqlite-watcher", theirs.over(&plain)),
    ];
    for (name, ratio) in Floor::ALL
        .map(Floor::name)
        .into_iter()
        .zip(floors)
        .chain(others)
    {
        report(&format!("  {name}"), ratio, Target::None, "");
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
