//! The journal, beside honker and factstr.

use crate::contestant::Contestant;
use crate::measure::{Bench, Samples, Target, Time, report};
use crate::protocol::{BATCH, Outcome};

const ROUNDS: usize = 15;

pub fn run(bench: &Bench) -> Outcome<()> {
    // factstr has no setting but FULL.
    let all_three = || -> Outcome<_> {
        Ok([
            Contestant::rowwatch(&[&bench.new_path(), &"FULL"])?,
            Contestant::peer(bench, "honker", &[&bench.new_path(), &"FULL"])?,
            Contestant::peer(bench, "factstr", &[&bench.new_path()])?,
        ])
    };
    compare(bench, "FULL", &["honker", "factstr"], all_three)?;
    let two = || -> Outcome<_> {
        Ok([
            Contestant::rowwatch(&[&bench.new_path(), &"NORMAL"])?,
            Contestant::peer(bench, "honker", &[&bench.new_path(), &"NORMAL"])?,
        ])
    };
    compare(bench, "NORMAL", &["honker"], two)?;
    across_processes(bench)
}

/// The first contestant is ours.
pub fn compare<const N: usize>(
    bench: &Bench,
    setting: &str,
    peers: &[&str],
    start: impl Fn() -> Outcome<[Contestant; N]>,
) -> Outcome<()> {
    let race = |contestants: &mut [Contestant; N], verb: &str, count: usize| {
        let mut sides = contestants.each_mut().map(|it| move || it.ask(verb, count));
        bench.alternate(ROUNDS, sides.each_mut().map(|it| it as _))
    };
    let show = |measure: &str, samples: &[Samples; N], events: usize, target| {
        let lead = samples[1..]
            .iter()
            .map(|peer| peer.over(&samples[0]))
            .fold(f64::MAX, f64::min);
        let rates = peers
            .iter()
            .zip(&samples[1..])
            .map(|(name, it)| format!("; {name} {}", it.rate(events)));
        report(
            &format!("{measure}, {setting}, over the faster peer"),
            lead,
            target,
            samples[0].rate(events) + &rates.collect::<String>(),
        );
    };
    let count = bench.size(200);
    show(
        "single appends",
        &race(&mut start()?, "append", count)?,
        count,
        Target::AtLeast(1.0),
    );

    let (mut contestants, count) = (start()?, bench.size(30));
    let batches = race(&mut contestants, "append-batches", count)?;
    let is_sqlite = setting != "PostgreSQL";
    show(
        "batches of 100",
        &batches,
        count * BATCH,
        Target::AtLeast(if is_sqlite { 2.0 } else { 1.0 }),
    );
    let events = (batches[0].0.len() + 1) * count * BATCH;
    show(
        "replay into JSON values",
        &race(&mut contestants, "replay", events)?,
        events,
        Target::AtLeast(2.0),
    );
    let [as_text] = bench.alternate(ROUNDS, [&mut || contestants[0].ask("replay-text", events)])?;
    report(
        "replay as text, million events a second",
        events as f64 / as_text.median() / 1e6,
        Target::None,
        "",
    );
    Ok(())
}

/// The seconds from the start of each append until the reader has the event.
pub fn delays(bench: &Bench, [writer, reader]: &mut [Contestant; 2]) -> Outcome {
    (0..bench.size(25))
        .map(|_| reader.delay("await-event", || Ok(writer.ask("append-now", 0)?[0])))
        .collect()
}

fn across_processes(bench: &Bench) -> Outcome<()> {
    let (our_file, their_file) = (bench.new_path(), bench.new_path());
    let start_ours = || Contestant::rowwatch(&[&our_file, &"NORMAL"]);
    let start_theirs = || Contestant::peer(bench, "honker", &[&their_file, &"NORMAL"]);
    let (mut ours, mut theirs) = (
        [start_ours()?, start_ours()?],
        [start_theirs()?, start_theirs()?],
    );
    ours[1].ask("listen-for-events", 0)?;
    theirs[1].ask("listen-for-events", 0)?;
    let samples = bench.alternate(
        20,
        [&mut || delays(bench, &mut ours), &mut || {
            delays(bench, &mut theirs)
        }],
    )?;
    let [ours, theirs] = samples.map(|it| it.median());
    let detail = format!("{} and {}", Time(ours), Time(theirs));
    report(
        "append to a reader in another process, median, over honker",
        ours / theirs,
        Target::AtMost(0.5),
        detail,
    );
    Ok(())
}
