//! The `rowwatch` command: argument parsing and printing, over the library's public API.

#[cfg(feature = "journal")]
mod cursors;
mod failure;
#[cfg(feature = "jobs")]
mod jobs;
#[cfg(feature = "journal")]
mod journal;
#[cfg(feature = "store")]
mod listing;
mod live;
mod output;
mod place;
mod signals;
mod table;
#[cfg(feature = "journal")]
mod tail;
#[cfg(feature = "store")]
mod values;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use failure::{Failure, Outcome};

/// React to database commits.
#[derive(Parser)]
#[command(
    version,
    after_help = "Set RUST_LOG=debug for more detail on standard error."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Live(live::Arguments),
    #[cfg(feature = "journal")]
    Track(journal::Track),
    #[cfg(feature = "journal")]
    Untrack(journal::Untrack),
    #[cfg(feature = "journal")]
    Append(journal::Append),
    #[cfg(feature = "journal")]
    Tail(tail::Arguments),
    #[cfg(feature = "journal")]
    Cursors(cursors::Cursors),
    #[cfg(feature = "journal")]
    DeadLetters(cursors::DeadLetters),
    #[cfg(feature = "journal")]
    Prune(journal::Prune),
    #[cfg(feature = "jobs")]
    #[command(subcommand)]
    Jobs(jobs::Command),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    start_logging();
    match run(arguments.command) {
        Ok(()) | Err(Failure::OutputClosed) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => {
            output::complain(message);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Outcome {
    match command {
        Command::Live(arguments) => live::run(arguments),
        #[cfg(feature = "journal")]
        Command::Track(arguments) => journal::track(arguments),
        #[cfg(feature = "journal")]
        Command::Untrack(arguments) => journal::untrack(arguments),
        #[cfg(feature = "journal")]
        Command::Append(arguments) => journal::append(arguments),
        #[cfg(feature = "journal")]
        Command::Tail(arguments) => tail::run(arguments),
        #[cfg(feature = "journal")]
        Command::Cursors(arguments) => cursors::cursors(arguments),
        #[cfg(feature = "journal")]
        Command::DeadLetters(arguments) => cursors::dead_letters(arguments),
        #[cfg(feature = "journal")]
        Command::Prune(arguments) => journal::prune(arguments),
        #[cfg(feature = "jobs")]
        Command::Jobs(command) => jobs::run(command),
    }
}

fn start_logging() {
    // A replaced file is logged there, and reaches each command as an error too.
    let filter = env_logger::Env::new().default_filter_or("warn,rowwatch::database::outside=off");
    env_logger::Builder::from_env(filter)
        .format(|out, record| {
            let message = output::printable(&record.args().to_string());
            writeln!(out, "rowwatch: {message}")
        })
        .init();
}
