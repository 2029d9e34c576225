//! `rowwatch track`, `untrack`, `append` and `prune`.

use std::time::Duration;

use rowwatch::Error;
use rowwatch::journal::{Journal, NewEvent};
use rowwatch::store::{Problem, Store};

use crate::failure::{Failure, Outcome};
use crate::output::say;
use crate::place::{Access, Place};
use crate::values;

/// Turn every program's writes to tables into events
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch track shop.db
  rowwatch track shop.db users --exclude password_hash")]
pub struct Track {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Without any, every table that is not tracked yet
    #[arg(value_name = "TABLE")]
    tables: Vec<String>,
    /// Leave this column out of the events. Without it, earlier exclusions stay
    #[arg(long, value_name = "COLUMN", requires = "tables")]
    exclude: Vec<String>,
    /// Lift every earlier exclusion
    #[arg(long, requires = "tables", conflicts_with = "exclude")]
    exclude_none: bool,
}

/// Remove the triggers of tracked tables
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowwatch untrack shop.db orders")]
pub struct Untrack {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Without any, every tracked table
    #[arg(value_name = "TABLE")]
    tables: Vec<String>,
}

/// Append events, all or none, and print the last number
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  rowwatch append shop.db order.placed '{"total": 40}' --key order-1
  rowwatch append shop.db order.placed < orders.jsonl"#)]
pub struct Append {
    /// A SQLite file or a postgres:// URL, created if it is missing
    db: Place,
    /// The type of the events
    #[arg(value_name = "TYPE")]
    event_type: String,
    /// The payload. Without it, each line of standard input is one
    #[arg(allow_negative_numbers = true)]
    json: Option<String>,
    /// The id of the thing that the events concern
    #[arg(long)]
    key: Option<String>,
}

/// Delete the oldest events
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("rule").required(true),
    after_help = "Examples:\n  rowwatch prune shop.db --older-than 30d\n  rowwatch prune shop.db --keep 100000"
)]
pub struct Prune {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Delete events older than this
    #[arg(long, group = "rule", value_name = "AGE", value_parser = values::duration)]
    older_than: Option<Duration>,
    /// Delete all but this many
    #[arg(long, group = "rule", value_name = "N")]
    keep: Option<u64>,
    /// Also delete events that a cursor has not passed
    #[arg(long)]
    force: bool,
}

pub fn track(
    Track {
        db,
        mut tables,
        exclude,
        exclude_none,
    }: Track,
) -> Outcome {
    let store = db.store(Access::Write)?;
    let (journal, excluded) = (
        Journal::open(&store)?,
        Vec::from_iter(exclude.iter().map(String::as_str)),
    );
    if tables.is_empty() {
        tables = journal.untracked_tables()?;
    }
    store.write(|tx| {
        tables
            .iter()
            .try_for_each(|table| match excluded.is_empty() && !exclude_none {
                true => journal.track_in(&mut *tx, table),
                false => journal.track_excluding_in(&mut *tx, table, &excluded),
            })
    })?;
    match &journal.tracked_tables()?[..] {
        [] => Err(db.blame("it has no tables to track")),
        tracked => say(format!("tracking {}", tracked.join(", "))),
    }
}

pub fn untrack(Untrack { db, mut tables }: Untrack) -> Outcome {
    // If the store's tables were dropped, they are made anew so that its triggers can be removed.
    let found = Store::open_existing(&*db.backend(Access::Read)?).map(drop);
    let store = match found {
        Ok(()) | Err(Error::Damaged { .. }) => db.store(Access::Write)?,
        Err(error) => return Err(db.blame(error)),
    };
    let journal = Journal::open(&store)?;
    if tables.is_empty() {
        tables = journal.tracked_tables()?;
        tables.extend(
            store
                .status()?
                .problems
                .into_iter()
                .filter_map(|it| match it {
                    Problem::MissingTable { table, .. } => Some(table),
                    _ => None,
                }),
        );
    }
    store.write(|tx| {
        tables
            .iter()
            .try_for_each(|table| match journal.untrack_in(&mut *tx, table)? {
                true => Ok(()),
                false => Err(Failure::of(table, "no tracked table has this name")),
            })
    })?;
    tables
        .iter()
        .try_for_each(|table| say(format!("no longer tracking {table}")))
}

pub fn append(
    Append {
        db,
        event_type,
        json,
        key,
    }: Append,
) -> Outcome {
    let events = match json.filter(|it| it != "-") {
        Some(json) => vec![NewEvent::from_json(event_type, &json)?],
        None => NewEvent::from_json_lines(&event_type, std::io::stdin().lock())?,
    };
    let keyed = |event| key.iter().fold(event, NewEvent::key);
    let events: Vec<NewEvent> = events.into_iter().map(keyed).collect();
    let numbers = Journal::open(&db.store(Access::Create)?)?.append_batch(&events)?;
    numbers.last().map_or(Ok(()), say)
}

pub fn prune(
    Prune {
        db,
        older_than,
        keep,
        force,
    }: Prune,
) -> Outcome {
    use rowwatch::journal::Prune;
    let rule = older_than.map_or(
        Prune::keep_last(keep.unwrap_or(u64::MAX)),
        Prune::older_than,
    );
    let deleted =
        Journal::open(&db.existing_store()?)?.prune(if force { rule.force() } else { rule })?;
    say(format!("events deleted: {deleted}"))
}
