//! The `rowwatch` command: argument parsing and printing, over the library's public API.

mod failure;
mod live;
mod output;
mod signals;
mod table;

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
