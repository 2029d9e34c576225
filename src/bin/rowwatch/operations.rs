//! `rowwatch status`, `backup`, `dump` and `load`.

use std::fs::File;
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use rowwatch::Error;
use rowwatch::store;

use crate::failure::{Failure, Outcome};
use crate::listing::{self, Format};
use crate::output::{self, say};
use crate::place::{Access, Place};
use crate::{signals, values};

/// Print the journal's head, cursors and queues, and fail if something needs attention
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowwatch status shop.db --max-lag 10000 --max-wait 5m --json")]
pub struct Status {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Also fail if a cursor is more than this many events behind
    #[arg(long, value_name = "N")]
    max_lag: Option<u64>,
    /// Also fail if a ready job has waited longer than this for a worker
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    max_wait: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

/// Make a verified copy of the whole database while writers run
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch backup shop.db backups/shop.db
  rowwatch backup postgres://app@localhost/shop shop.pgdump --force")]
pub struct Backup {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// The new file: a SQLite database, or an archive for pg_restore
    dest: PathBuf,
    /// Replace DEST if it exists
    #[arg(long)]
    force: bool,
}

/// Print the journal, cursors, jobs, schedules and streams as JSON Lines
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch dump shop.db --since 2026-01-01 > shop.jsonl
  rowwatch dump shop.db | rowwatch load postgres://app@localhost/shop -")]
pub struct Dump {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Only events of this time or later
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    since: Option<SystemTime>,
    /// Only events before this time
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    until: Option<SystemTime>,
}

/// Read a dump into a new or empty store, all or nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowwatch load copy.db shop.jsonl")]
pub struct Load {
    /// A SQLite file or a postgres:// URL, created if it is missing
    db: Place,
    /// What `dump` has printed, or - for standard input
    file: PathBuf,
}

pub fn status(
    Status {
        db,
        max_lag,
        max_wait,
        format,
    }: Status,
) -> Outcome {
    let status = db
        .store(Access::Read)?
        .status()?
        .limit_lag(max_lag.unwrap_or(u64::MAX))
        .limit_wait(max_wait.unwrap_or(Duration::MAX));
    let printed = if format.json {
        listing::json_line(&status).and_then(|it| Ok(output::print(&it)?))
    } else {
        print_status(&status, format)
    };
    let problems: Vec<String> = status.problems.iter().map(ToString::to_string).collect();
    if status.is_healthy() {
        printed
    } else {
        Err(Failure::of("unhealthy", problems.join("; ")))
    }
}

fn print_status(status: &store::Status, format: Format) -> Outcome {
    say(format!("database      {}", status.location))?;
    say(format!("format        {}", status.format))?;
    say(format!("size          {}", HumanBytes(status.size_bytes)))?;
    say(format!("journal head  {}", status.head))?;
    say(format!("pruned up to  {}", status.pruned))?;
    say(format!("dead letters  {}", status.dead_letters))?;
    for table in &status.tracked {
        let excluded = Some(table.excluded.join(", ")).filter(|it| !it.is_empty());
        let note = excluded.map_or(String::new(), |it| format!(" (without {it})"));
        let form = if table.changes_only {
            " (changes only)"
        } else {
            ""
        };
        say(format!("tracked       {}{note}{form}", table.name))?;
    }
    if !status.cursors.is_empty() {
        say("").and_then(|()| listing::print_cursors(status.cursors.clone(), format))?;
    }
    if !status.queues.is_empty() {
        say("").and_then(|()| listing::print_queues(status.queues.clone(), format))?;
    }
    Ok(())
}

pub fn backup(Backup { db, dest, force }: Backup) -> Outcome {
    let (backend, stop) = (db.backend(Access::Read)?, signals::stop_request()?);
    let style = |template| ProgressStyle::with_template(template).map_err(Failure::new);
    let with_total = style("{wide_bar} {bytes} of {total_bytes} {msg}")?;
    // It draws nothing unless standard error is a terminal.
    let bar = ProgressBar::no_length().with_style(style("{spinner} {bytes}")?);
    let report = |store::BackupProgress {
                      copied: done,
                      total,
                      ..
                  }| {
        if let Some(total) = total {
            bar.set_length(total);
            bar.set_style(with_total.clone());
            bar.set_message(if done == total { "verifying" } else { "" });
        }
        bar.set_position(done);
        if stop.is_made() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    let outcome = store::Backup::to(&dest)
        .overwrite(force)
        .on_progress(report)
        .run(&*backend);
    bar.finish_and_clear();
    match outcome {
        Ok(size) => say(format!(
            "wrote and verified {}, {}",
            dest.display(),
            HumanBytes(size)
        )),
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::AlreadyExists => Err(Failure::of(
            dest.display(),
            "it exists: --force replaces it",
        )),
        Err(error) => Err(Failure::of(dest.display(), error)),
    }
}

pub fn dump(Dump { db, since, until }: Dump) -> Outcome {
    let part = since
        .into_iter()
        .fold(store::Dump::all(), store::Dump::since);
    match db.store(Access::Read)?.dump(
        until.into_iter().fold(part, store::Dump::until),
        output::json_lines(),
    ) {
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            Err(Failure::OutputClosed)
        }
        outcome => Ok(outcome.map(drop)?),
    }
}

pub fn load(Load { db, file }: Load) -> Outcome {
    let input: Box<dyn Read> = match file.as_os_str() == "-" {
        true => Box::new(io::stdin()),
        false if file.is_dir() => return Err(Failure::of(file.display(), "not a file")),
        false => Box::new(File::open(&file).map_err(|error| Failure::of(file.display(), error))?),
    };
    match db.store(Access::Create)?.load(input) {
        Ok(rows) => say(format!("records loaded: {rows}")),
        Err(error @ (Error::BadRecord { .. } | Error::NewerFormat { .. })) => {
            Err(Failure::of(file.display(), error))
        }
        Err(error) => Err(db.blame(error)),
    }
}
