//! What tracking costs an application in PostgreSQL, while a reader follows the journal.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rowwatch::journal::{Journal, Start};
use rowwatch::store::Postgres;

use crate::cluster::{self, Cluster};
use crate::measure::{Bench, Target, report};
use crate::protocol::{Outcome, repeat};

const LOCK_THEN_UPDATE: &str = "\\set id random(1, 20)
    BEGIN;
    SELECT FROM pgbench_tellers WHERE tid = :id FOR UPDATE;
    UPDATE pgbench_tellers SET tbalance = tbalance + 1 WHERE tid = :id;
    COMMIT;";
const UPDATE: &str = "\\set id random(1, 20)
    UPDATE pgbench_tellers SET tbalance = tbalance + 1 WHERE tid = :id;";

pub fn run(bench: &Bench) -> Outcome<()> {
    let cluster = Cluster::new("");
    let scale = if bench.is_full_size { "10" } else { "2" };
    let create = |name: &str| -> Outcome<String> {
        cluster::connect(&cluster.url()).batch_execute(&format!("CREATE DATABASE {name}"))?;
        let url = cluster::with_database(&cluster.url(), name);
        pgbench(&url, &["--initialize", "--scale", scale]).map(|_| url)
    };
    let (plain, tracked) = (create("plain")?, create("tracked")?);
    let journal = Journal::open(&Postgres::connect(&tracked)?)?;
    for table in journal.untracked_tables()? {
        journal.track(&table)?;
    }

    let rows = bench.size(50_000);
    let sql = format!("UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid <= {rows}");
    let update = |url: &str| repeat(1, |_| Ok(cluster::connect(url).batch_execute(&sql)?));
    let number = || update(&tracked).and_then(|_| repeat(1, |_| Ok(journal.head().map(drop)?)));
    let update_alone = || {
        journal
            .head()
            .map_err(Into::into)
            .and_then(|_| update(&tracked))
    };
    let [without, with] = bench.alternate(5, [&mut || update(&plain), &mut || update_alone()])?;
    journal.head()?;
    let [numbering] = bench.alternate(3, [&mut || number()])?;
    let detail = format!(
        "{} and {} a row; the reader numbers one in {}",
        with.each(rows),
        without.each(rows),
        numbering.each(rows)
    );
    report(
        "a bulk update, tracked over untracked",
        with.over(&without),
        Target::AtMost(10.0),
        detail,
    );

    let [locking, updating] =
        [bench.new_path(), bench.new_path()].map(|it| it.display().to_string());
    std::fs::write(&locking, LOCK_THEN_UPDATE)?;
    std::fs::write(&updating, UPDATE)?;
    let count = bench.size(600);
    for (load, scripts) in [
        ("pgbench's standard load", &[][..]),
        ("lock, then update", &["-f", &locking, "-f", &updating]),
    ] {
        let each = count.to_string();
        let arguments = [
            &[
                "--no-vacuum",
                "--client=8",
                "--jobs=2",
                "--transactions",
                &each,
            ],
            scripts,
        ]
        .concat();
        let run = |url: &str| Ok(vec![(8 * count) as f64 / rate(&pgbench(url, &arguments)?)?]);
        let [without, with] = bench.alternate(
            15,
            [&mut || run(&plain), &mut || {
                beside_a_reader(&journal, || run(&tracked))
            }],
        )?;
        let detail = format!(
            "{} and {}, and no transaction failed",
            with.rate(8 * count),
            without.rate(8 * count)
        );
        report(
            &format!("{load}, share of the untracked rate"),
            without.over(&with),
            Target::AtLeast(0.33),
            detail,
        );
    }
    Ok(())
}

fn beside_a_reader(journal: &Journal, work: impl FnOnce() -> Outcome) -> Outcome {
    let (mut poller, is_over) = (journal.poller(Start::Head)?, &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let reader = scope.spawn(move || {
            while !poller.wait_timeout(Duration::from_millis(50))?.is_empty()
                || !is_over.load(Ordering::SeqCst)
            {}
            Ok::<_, rowwatch::Error>(())
        });
        let outcome = work();
        is_over.store(true, Ordering::SeqCst);
        reader.join().map_err(|_| "the reader has panicked")??;
        outcome
    })
}

fn pgbench(url: &str, arguments: &[&str]) -> Outcome<String> {
    let output = Command::new(cluster::programs().join("pgbench"))
        .args(arguments)
        .arg(url)
        .output()?;
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout)?),
        false => Err(String::from_utf8(output.stderr)?.into()),
    }
}

fn rate(report: &str) -> Outcome<f64> {
    if !report.contains("number of failed transactions: 0 ") {
        return Err(format!("a transaction has failed: {report}").into());
    }
    let figure = report
        .split_once("tps = ")
        .and_then(|it| it.1.split(' ').next());
    Ok(figure.ok_or("pgbench has printed no rate")?.parse()?)
}
