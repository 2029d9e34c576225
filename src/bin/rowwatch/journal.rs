//! `rowwatch append` and `prune`.

use std::time::Duration;

use rowwatch::journal::{Journal, NewEvent};
use rowwatch::store::CursorInfo;

use crate::failure::Outcome;
use crate::output::{complain, say};
use crate::place::{Access, Place};
use crate::values;

/// For the write-ahead log and its index.
const SPACE_TO_PRUNE: u64 = 200_000;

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
    /// The payload. Without it, each JSON document on standard input is one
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
    /// Keep every event of this type. Give it each time
    #[arg(long, value_name = "TYPE")]
    spare: Vec<String>,
    /// Also delete events that a cursor has not passed
    #[arg(long)]
    force: bool,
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
        spare,
        force,
    }: Prune,
) -> Outcome {
    use rowwatch::journal::Prune;
    let rule = older_than.map_or(
        Prune::keep_last(keep.unwrap_or(u64::MAX)),
        Prune::older_than,
    );
    let explain = |failure| match db.free_bytes().filter(|&it| it < SPACE_TO_PRUNE) {
        Some(_) => db.blame("the disk is full: free 200 kB on it, and pruning can go on"),
        None => failure,
    };
    let store = db.existing_store().map_err(explain)?;
    let spared = Vec::from_iter(spare.iter().map(String::as_str));
    let deleted = Journal::open(&store)?
        .prune_sparing(if force { rule.force() } else { rule }, &spared)
        .map_err(|error| explain(error.into()))?;
    let status = store.status()?;
    let is_in_the_way = |it: &&CursorInfo| it.position <= status.pruned && it.lag > 0 && !force;
    for cursor in status.cursors.iter().filter(is_in_the_way) {
        let (name, lag) = (&cursor.name, cursor.lag);
        complain(format!(
            "the cursor {name:?} has yet to read {lag} events, which only --force deletes"
        ));
    }
    say(format!("events deleted: {deleted}"))
}
