//! How tracking, `status` and opening grow with the number of tracked tables in PostgreSQL.

use rowwatch::journal::Journal;
use rowwatch::store::{Postgres, Store};

use crate::cluster::{self, Cluster};
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, repeat};

pub fn run(bench: &Bench) -> Outcome<()> {
    let cluster = Cluster::new("fsync = off");
    let few = if bench.is_full_size { 50 } else { 1 };
    let (small, tracking_few) = track(&cluster, few)?;
    let (large, tracking_many) = track(&cluster, 10 * few)?;
    let growth = |work: &str, few: &Samples, many: &Samples| {
        let detail = format!("{} and {}", many.each(1), few.each(1));
        let measure = format!("{work}, ten times the tables");
        report(&measure, many.over(few), Target::AtMost(12.0), detail);
    };
    growth("track", &tracking_few, &tracking_many);

    let open = |url: &str| {
        repeat(
            1,
            |_| Ok(Journal::open(&Postgres::connect(url)?).map(drop)?),
        )
    };
    let [few, many] = bench.alternate(5, [&mut || open(&small), &mut || open(&large)])?;
    growth("opening", &few, &many);

    let status = |url: &str| {
        repeat(1, |_| {
            Ok(Store::open(&Postgres::connect(url)?)?.status().map(drop)?)
        })
    };
    let [few, many] = bench.alternate(5, [&mut || status(&small), &mut || status(&large)])?;
    growth("status", &few, &many);
    let measure = "status with 500 tables, in seconds";
    report(measure, many.median(), Target::AtMost(1.0), "");
    Ok(())
}

/// Gives the URL of a new database with so many tracked tables, and how long tracking them took.
fn track(cluster: &Cluster, count: usize) -> Outcome<(String, Samples)> {
    let name = format!("tables_{count}");
    cluster::connect(&cluster.url()).batch_execute(&format!("CREATE DATABASE {name}"))?;
    let url = cluster::with_database(&cluster.url(), &name);
    let mut client = cluster::connect(&url);
    for table in 0..count {
        client.batch_execute(&format!(
            "CREATE TABLE t{table} (id INT PRIMARY KEY, a TEXT, b INT, c FLOAT8)"
        ))?;
    }
    let journal = Journal::open(&Postgres::connect(&url)?)?;
    let seconds = repeat(1, |_| {
        let tables = journal.untracked_tables()?;
        Ok(tables.iter().try_for_each(|it| journal.track(it))?)
    })?;
    Ok((url, Samples(seconds)))
}
