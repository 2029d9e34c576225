//! Every benchmark. `cargo bench -- NAME…` picks sections; `cargo test --bench all` runs them once
//! at a tiny size.

mod contestant;
mod dispatch;
#[path = "../peers/loads.rs"]
mod loads;
mod measure;
mod outside;
#[path = "../peers/protocol.rs"]
mod protocol;
mod scaling;
mod writer;

use std::process::Command;

use measure::Bench;
use protocol::Outcome;

type Section = (&'static str, fn(&Bench) -> Outcome<()>);

const SECTIONS: &[Section] = &[
    ("writer", writer::overhead),
    ("latency", writer::latency),
    ("dispatch", dispatch::run),
    ("outside", outside::run),
    ("scaling", scaling::run),
];

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, rest @ ..] = &arguments[..]
        && flag == contestant::FLAG
    {
        return contestant::serve(rest);
    }
    let is_full_size = arguments.iter().any(|it| it == "--bench");
    let picked: Vec<&String> = arguments.iter().filter(|it| !it.starts_with('-')).collect();
    if !cfg!(feature = "full") {
        let mut again = Command::new(env!("CARGO"));
        again.arg(if is_full_size { "bench" } else { "test" });
        again
            .args(["--features", "full", "--bench", "all", "--"])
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
