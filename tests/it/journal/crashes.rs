//! Processes that race, and processes that are killed.

use std::collections::BTreeSet;
use std::io::Write;

use rowwatch::Error;
use rowwatch::journal::{Event, Filter, Query};

use super::{all, event};
use crate::support::PATIENCE;
use crate::support::process::Process;
use crate::support::site::{Site, execute, on_each_backend};

on_each_backend!(
    a_killed_writer_loses_no_append_that_returned,
    a_killed_consumer_misses_nothing_and_writes_nothing_twice,
    racing_conditional_appends_have_one_winner,
    processes_can_create_the_store_at_once,
);

/// Kills it after some lines, and gives all that it has said.
fn kill_after(mut process: Process, lines: usize) -> Vec<u64> {
    let mut said = Vec::from_iter((0..lines).map(|_| process.error_line()));
    process.child.kill().unwrap();
    said.extend(process.err.iter());
    // The last line may be cut short.
    said.iter()
        .filter_map(|it| it.strip_suffix('.'))
        .map(|it| it.parse().unwrap())
        .collect()
}

fn a_killed_writer_loses_no_append_that_returned(site: &Site) {
    let journal = site.journal();
    while site.role.is_some() {
        eprintln!(
            "{}.",
            journal.append_batch(&vec![event("a"); 5]).unwrap().end()
        );
    }
    let acknowledged: Vec<u64> = (1..=8)
        .flat_map(|round| kill_after(site.spawn("writer"), 3 * round))
        .collect();
    let events = all(&journal, Query::all());
    assert!(acknowledged.len() >= 108 && acknowledged.is_sorted_by(|a, b| a < b));
    assert!(
        acknowledged
            .iter()
            .all(|&seq| events.iter().any(|it| it.seq() == seq))
    );
    assert!(
        events
            .chunks(5)
            .all(|batch| batch.iter().map(Event::seq).eq(batch[0].batch()))
    );
}

fn a_killed_consumer_misses_nothing_and_writes_nothing_twice(site: &Site) {
    const EVENTS: u64 = 3000;
    let journal = site.journal();
    if let Some(role) = &site.role {
        let report = |events: &[Event]| events.iter().for_each(|it| eprintln!("{}.", it.seq()));
        let builder = journal.consumer(role).batch_size(7);
        let consumer = match &**role {
            "exactly" => builder.start_exactly_once(move |tx, events| {
                events.iter().try_for_each(|it| {
                    execute(tx, &format!("INSERT INTO seen VALUES ({})", it.seq()))
                })?;
                report(events);
                Ok(())
            }),
            _ => builder.start(move |events| {
                report(events);
                Ok(())
            }),
        };
        return assert!(
            consumer
                .unwrap()
                .wait_for(journal.head().unwrap(), PATIENCE)
                .unwrap()
        );
    }
    site.sql("CREATE TABLE seen (seq INT)");
    let mut heard = BTreeSet::new();
    for round in 1..=6 {
        journal
            .append_batch(&vec![event("a"); EVENTS as usize / 6])
            .unwrap();
        heard.extend(kill_after(site.spawn("at least"), 10 * round));
        kill_after(site.spawn("exactly"), 10 * round);
    }
    heard.extend(
        site.spawn("at least")
            .finish()
            .iter()
            .map(|it| it.trim_end_matches('.').parse::<u64>().unwrap()),
    );
    site.spawn("exactly").finish();
    assert!(heard.into_iter().eq(1..=EVENTS));
    assert_eq!(
        site.select("SELECT count(*), count(DISTINCT seq) FROM seen"),
        "3000,3000"
    );
}

/// Lets them all go at once, and gives what they say.
fn race(site: &Site, runners: usize) -> Vec<String> {
    let mut racers = Vec::from_iter((0..runners).map(|_| site.spawn("racer")));
    racers
        .iter()
        .for_each(|it| assert_eq!(it.error_line(), "ready"));
    racers
        .iter_mut()
        .for_each(|it| writeln!(it.child.stdin.as_ref().unwrap()).unwrap());
    racers.into_iter().flat_map(Process::finish).collect()
}

fn await_the_start() {
    eprintln!("ready");
    std::io::stdin().lines().next();
}

fn racing_conditional_appends_have_one_winner(site: &Site) {
    let journal = site.journal();
    if site.role.is_none() {
        let mut wins = Vec::from_iter(race(site, 4).iter().map(|it| it.parse::<u32>().unwrap()));
        wins.sort();
        assert!(wins.into_iter().eq(0..100));
        return assert_eq!(all(&journal, Query::all()).len(), 100);
    }
    await_the_start();
    for seat in (0..100).map(|it: u32| it.to_string()) {
        let taken = Query::all().filter(Filter::new().keys([&seat]));
        match journal.append_if(&[event("booked").key(&seat)], &taken, None) {
            Ok(_) => eprintln!("{seat}"),
            Err(error) => assert!(matches!(error, Error::Conflict { .. }), "{error}"),
        }
    }
}

fn processes_can_create_the_store_at_once(site: &Site) {
    if site.role.is_some() {
        await_the_start();
        return eprintln!("{}", site.journal().append(event("a")).unwrap());
    }
    assert_eq!(BTreeSet::from_iter(race(site, 6)).len(), 6);
    assert_eq!(
        site.select("SELECT count(*), max(format) FROM rowwatch_meta"),
        "1,3"
    );
}
