//! Every benchmark. `cargo bench -- NAME…` picks sections; `cargo test --bench all` runs them once
//! at a tiny size.

// Without every feature, it only starts itself again with them.
#![cfg_attr(not(all(feature = "full", feature = "postgres")), allow(dead_code))]

#[cfg(all(feature = "full", feature = "postgres"))]
#[allow(dead_code)]
#[path = "../../tests/it/support/cluster.rs"]
mod cluster;
mod contestant;
#[cfg(feature = "full")]
mod delivery;
mod dispatch;
mod floors;
#[cfg(all(feature = "full", feature = "postgres"))]
mod growth;
#[cfg(feature = "full")]
mod jobs;
#[cfg(feature = "full")]
mod journal;
mod live;
#[path = "../peers/loads.rs"]
mod loads;
#[cfg(all(feature = "full", feature = "postgres"))]
mod many_tables;
mod measure;
mod outside;
#[cfg(all(feature = "full", feature = "postgres"))]
mod pgbench;
#[cfg(all(feature = "full", feature = "postgres"))]
mod postgres;
#[path = "../peers/protocol.rs"]
mod protocol;
mod scaling;
#[cfg(feature = "full")]
mod served;
mod starting;
#[cfg(feature = "full")]
mod tracking;
mod wal;
mod writer;
mod zero;

use std::process::Command;

use measure::Bench;
use protocol::Outcome;

type Section = (&'static str, fn(&Bench) -> Outcome<()>);

const SECTIONS: &[Section] = &[
    ("writer", writer::overhead),
    ("latency", writer::latency),
    ("dispatch", dispatch::run),
    ("outside", outside::run),
    ("wal", wal::run),
    ("live", live::run),
    ("zero", zero::run),
    ("starting", starting::run),
    ("scaling", scaling::run),
    #[cfg(feature = "full")]
    ("journal", journal::run),
    #[cfg(feature = "full")]
    ("tracking", tracking::run),
    #[cfg(feature = "full")]
    ("jobs", jobs::run),
    #[cfg(feature = "full")]
    ("delivery", delivery::run),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("postgres", postgres::run),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("pgbench", pgbench::run),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("growth-tables", growth::tables),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("growth-history", growth::history),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("growth-locks", growth::locks),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("growth-postgres", growth::on_postgres),
    #[cfg(all(feature = "full", feature = "postgres"))]
    ("growth-postgres-tables", many_tables::run),
];

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    #[cfg(feature = "full")]
    if let [flag, rest @ ..] = &arguments[..]
        && flag == contestant::FLAG
    {
        return served::serve(rest);
    }
    let is_full_size = arguments.iter().any(|it| it == "--bench");
    let picked: Vec<&String> = arguments.iter().filter(|it| !it.starts_with('-')).collect();
    if !cfg!(all(feature = "full", feature = "postgres")) {
        let mut again = Command::new(env!("CARGO"));
        again.arg(if is_full_size { "bench" } else { "test" });
        again
            .args(["--all-features", "--bench", "all", "--"])
            .args(picked);
        std::process::exit(again.status()?.code().unwrap_or(1));
    }
    let bench = Bench::new(is_full_size)?;
    for (name, run) in SECTIONS {
        if picked.is_empty() || picked.iter().any(|it| it == name) {
            println!("\n{name}");
            run(&bench)?;
        }
    }
    Ok(())
}
