//! Commits by another process: how soon they are heard, and what listening costs meanwhile.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::contestant::Contestant;
use crate::loads;
use crate::measure::{Bench, Target, Time, report};
use crate::protocol::{Outcome, clock};

pub fn run(bench: &Bench) -> Outcome<()> {
    let paths = [(); 2].map(|()| bench.new_path());
    let writers = paths
        .iter()
        .map(|it| loads::connect(it))
        .collect::<Outcome<Vec<_>>>()?;
    let mut listeners = [
        Contestant::rowwatch(&[&paths[0], &"NORMAL"])?,
        Contestant::peer(bench, "honker", &[&paths[1], &"NORMAL"])?,
    ];
    for (listener, writer) in listeners.iter_mut().zip(&writers) {
        writer.pragma_update(None, "synchronous", "NORMAL")?;
        listener.ask("listen-for-commits", 0)?;
    }

    let [ours, theirs] = &mut listeners;
    let samples = bench.alternate(
        20,
        [&mut || delays(bench, ours, &writers[0]), &mut || {
            delays(bench, theirs, &writers[1])
        }],
    )?;
    let [ours, theirs] = samples.map(|it| it.median());
    let measure = "outside commit to receiver, median, over honker";
    report(
        measure,
        ours / theirs,
        Target::AtMost(0.4),
        format!("{} and {}", Time(ours), Time(theirs)),
    );

    if !cfg!(target_os = "linux") {
        println!("  idle processor time is measured on Linux only");
        return Ok(());
    }
    let used = || {
        listeners
            .iter()
            .map(Contestant::cpu_seconds)
            .collect::<Outcome>()
    };
    let (before, started) = (used()?, Instant::now());
    std::thread::sleep(Duration::from_millis(bench.size(5000) as u64));
    let (after, elapsed) = (used()?, started.elapsed().as_secs_f64());
    let [ours, theirs] = [0, 1].map(|it| 100.0 * (after[it] - before[it]) / elapsed);
    let detail = format!("honker {theirs:.2}");
    report(
        "idle while listening, % of a core",
        ours,
        Target::AtMost(0.2),
        detail,
    );
    Ok(())
}

fn delays(bench: &Bench, listener: &mut Contestant, writer: &Connection) -> Outcome {
    let commit = || {
        writer.execute_batch("BEGIN IMMEDIATE; INSERT INTO items (quantity) VALUES (1)")?;
        let started = clock();
        writer.execute_batch("COMMIT")?;
        Ok(started)
    };
    (0..bench.size(25))
        .map(|_| {
            listener
                .ask("forget-commits", 0)
                .and_then(|_| listener.delay("await-commit", commit))
        })
        .collect()
}
