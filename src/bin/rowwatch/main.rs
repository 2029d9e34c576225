//! The `rowwatch` command: argument parsing and printing, over the library's public API.

mod collations;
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
#[cfg(feature = "store")]
mod migrate;
#[cfg(feature = "store")]
mod operations;
mod output;
mod place;
#[cfg(feature = "delivery")]
mod serve;
mod signals;
mod sql_values;
#[cfg(feature = "delivery")]
mod streams;
mod table;
#[cfg(feature = "journal")]
mod tail;
#[cfg(feature = "journal")]
mod tail_cursor;
#[cfg(feature = "journal")]
mod tracking;
mod values;
mod watch;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use failure::{Failure, Outcome};

/// React to database commits.
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:
  rowwatch watch shop.db
  rowwatch live shop.db 'SELECT count(*) FROM orders'
  rowwatch help live

Set RUST_LOG=rowwatch=debug for more detail on standard error."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Watch(watch::Arguments),
    Live(live::Arguments),
    #[cfg(feature = "journal")]
    Track(tracking::Track),
    #[cfg(feature = "journal")]
    Untrack(tracking::Untrack),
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
    #[cfg(feature = "delivery")]
    #[command(subcommand)]
    Streams(streams::Command),
    #[cfg(feature = "delivery")]
    Serve(serve::Arguments),
    #[cfg(feature = "store")]
    Status(operations::Status),
    #[cfg(feature = "store")]
    Migrate(migrate::Arguments),
    #[cfg(feature = "store")]
    Backup(operations::Backup),
    #[cfg(feature = "store")]
    Dump(operations::Dump),
    #[cfg(feature = "store")]
    Load(operations::Load),
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  rowwatch completions bash > ~/.local/share/bash-completion/completions/rowwatch"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let arguments = Arguments::try_parse().unwrap_or_else(|error| exit_with_usage(&error));
    start_logging();
    match run(arguments.command) {
        Ok(()) | Err(Failure::OutputClosed) => ExitCode::SUCCESS,
        Err(_) if signals::is_unwanted() => ExitCode::SUCCESS,
        Err(Failure::Status(code)) => ExitCode::from(code),
        Err(Failure::Message(message)) => {
            output::complain(message);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Outcome {
    match command {
        Command::Watch(arguments) => watch::run(arguments),
        Command::Live(arguments) => live::run(arguments),
        #[cfg(feature = "journal")]
        Command::Track(arguments) => tracking::track(arguments),
        #[cfg(feature = "journal")]
        Command::Untrack(arguments) => tracking::untrack(arguments),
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
        #[cfg(feature = "delivery")]
        Command::Streams(command) => streams::run(command),
        #[cfg(feature = "delivery")]
        Command::Serve(arguments) => serve::run(arguments),
        #[cfg(feature = "store")]
        Command::Status(arguments) => operations::status(arguments),
        #[cfg(feature = "store")]
        Command::Migrate(arguments) => migrate::run(arguments),
        #[cfg(feature = "store")]
        Command::Backup(arguments) => operations::backup(arguments),
        #[cfg(feature = "store")]
        Command::Dump(arguments) => operations::dump(arguments),
        #[cfg(feature = "store")]
        Command::Load(arguments) => operations::load(arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "rowwatch", &mut script);
            Ok(output::print(&String::from_utf8_lossy(&script))?)
        }
    }
}

/// A usage error quotes arguments, and one of them may be a URL with a password.
fn exit_with_usage(error: &clap::Error) -> ! {
    let arguments = std::env::args_os().map(|it| it.to_string_lossy().into_owned());
    let plain = error.to_string();
    let secrets = arguments.filter(|it| place::may_hold_password(it));
    match secrets.fold(plain.clone(), |text, it| text.replace(&it, "(a URL)")) {
        hidden if hidden == plain => error.exit(),
        hidden => eprint!("{hidden}"),
    }
    std::process::exit(error.exit_code())
}

fn start_logging() {
    // A replaced file is logged there, and reaches each command as an error too.
    let filter = env_logger::Env::new().default_filter_or("warn,rowwatch::follow::follower=off");
    env_logger::Builder::from_env(filter)
        // These log URLs, headers and parameters, which may hold secrets.
        .filter_module("ureq", log::LevelFilter::Warn)
        .filter_module("ureq_proto", log::LevelFilter::Warn)
        .filter_module("tokio_postgres", log::LevelFilter::Warn)
        // It logs each write to the folder, which may be a line of this log.
        .filter_module("notify", log::LevelFilter::Warn)
        .format(|out, record| {
            let message = output::printable(&record.args().to_string());
            writeln!(out, "rowwatch: {message}")
        })
        .init();
}
