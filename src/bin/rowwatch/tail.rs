//! `rowwatch tail`.

use std::ffi::OsString;
use std::time::{Duration, SystemTime};

use rowwatch::Error;
use rowwatch::journal::{Event, Filter, Journal, Query, Start};
use rowwatch::store::Store;

use crate::failure::Outcome;
use crate::listing::{self, Format};
use crate::place::{Access, Place};
use crate::{output, signals, tail_cursor, values};

/// How the types of a tracked table's events end.
const TABLE_EVENTS: [&str; 6] = [
    "insert", "update", "delete", "truncate", "snapshot", "reset",
];

/// Print the journal, and then each new event
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch tail shop.db --type orders.insert --json
  rowwatch tail shop.db --after 1000 --no-follow
  rowwatch tail shop.db --table orders --cursor mailer -- ./send.sh")]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Start after this number, or at `head`
    #[arg(long, value_name = "N", default_value = "beginning", value_parser = values::position)]
    after: Start,
    /// Start at the first event of this time or later
    #[arg(long, value_name = "TIME", conflicts_with = "after", value_parser = values::time)]
    since: Option<SystemTime>,
    /// Only events of this tracked table, or of any that is given
    #[arg(long = "table", value_name = "TABLE")]
    tables: Vec<String>,
    /// Only events of this type, or of any that is given
    #[arg(long = "type", value_name = "T")]
    types: Vec<String>,
    /// Only events with this key, or with any that is given
    #[arg(long = "key", value_name = "K")]
    keys: Vec<String>,
    /// End at the head of the journal
    #[arg(long)]
    no_follow: bool,
    /// Go on where this cursor stopped. Pruning spares what it has not passed
    #[arg(long, value_name = "NAME")]
    cursor: Option<String>,
    #[command(flatten)]
    format: Format,
    /// Run this for each event, which it gets as JSON on its standard input, and stop if it fails
    #[arg(last = true, requires = "cursor")]
    command: Vec<OsString>,
}

pub fn run(
    Arguments {
        db,
        after,
        since,
        tables,
        mut types,
        keys,
        no_follow,
        cursor,
        format,
        command,
    }: Arguments,
) -> Outcome {
    let journal = match cursor {
        Some(_) => Some(Journal::open(&db.store(Access::Write)?)?),
        None => {
            signals::exit_when_unwanted()?;
            open(&db, no_follow)?
        }
    };
    let Some(journal) = journal else {
        return Ok(());
    };
    let tracked = journal.tracked_tables()?;
    give_hints(after, journal.head()?, &types, &tracked);
    for table in &tables {
        let spelling = tracked
            .iter()
            .find(|it| *it == table)
            .or(tracked.iter().find(|it| it.eq_ignore_ascii_case(table)));
        if spelling.is_none() {
            output::complain(format!("{table} is not tracked now"));
        }
        types.extend(TABLE_EVENTS.map(|op| format!("{}.{op}", spelling.unwrap_or(table))));
    }
    let after = since.map_or(Ok(after), |time| position_at(&journal, time))?;
    let mut filter = Filter::new();
    if !types.is_empty() {
        filter = filter.types(types);
    }
    if !keys.is_empty() {
        filter = filter.keys(keys);
    }
    if let Some(name) = cursor {
        let consumer = journal.consumer(name).filter(filter).start_at(after);
        let last = no_follow.then(|| journal.head()).transpose()?;
        return match command.is_empty() {
            true => tail_cursor::consume(consumer, last, move |events| print(events, format)),
            false => tail_cursor::consume(consumer.batch_size(1), last, move |events| {
                events
                    .iter()
                    .try_for_each(|it| tail_cursor::run_for(it, &command))
            }),
        };
    }
    let (mut poller, head) = (journal.poller(after)?.filter(filter), journal.head()?);
    while !no_follow || poller.last_sequence() < head {
        let events = if no_follow {
            poller.poll()?
        } else {
            poller.wait()?
        };
        print(&events, format)?;
    }
    Ok(())
}

fn print(events: &[Event], format: Format) -> Outcome {
    let line = |event| match format.json {
        true => listing::json_line(event),
        false => Ok(text_line(event)),
    };
    Ok(output::print(
        &events.iter().map(line).collect::<Outcome<String>>()?,
    )?)
}

/// A database without a journal has no events yet, and is left as it is.
fn open(db: &Place, no_follow: bool) -> Outcome<Option<Journal>> {
    let backend = db.backend_to_follow()?;
    let store = loop {
        match Store::open_existing(&*backend) {
            Err(Error::NoStore) if no_follow => return Ok(None),
            Err(Error::NoStore) => std::thread::sleep(Duration::from_millis(100)),
            other => break other.map_err(|error| db.blame(error))?,
        }
    };
    // It brings the triggers of tracked tables up to date, unless that would switch a file to WAL.
    let writable = (matches!(db, Place::Url(_)) || db.is_in_wal_mode())
        .then(|| db.store(Access::Write).ok())
        .flatten();
    let writable = writable.and_then(|it| Journal::open(&it).ok());
    Ok(Some(writable.map_or_else(|| Journal::open(&store), Ok)?))
}

/// The position just before the first event of this time or later.
fn position_at(journal: &Journal, time: SystemTime) -> Outcome<Start> {
    let head = journal.head()?;
    let first = journal
        .query(Query::all().since(time).limit(1))
        .next()
        .transpose()?;
    Ok(Start::After(first.map_or(head, |it| it.seq() - 1)))
}

/// Says why nothing may be printed.
fn give_hints(after: Start, head: u64, types: &[String], tracked: &[String]) {
    if matches!(after, Start::After(seq) if seq > head) {
        output::complain(format!(
            "--after is past the journal's last event, which is {head}"
        ));
    }
    for name in types {
        let table = name.trim_end_matches(".*");
        if tracked.iter().any(|it| it == table) {
            output::complain(format!(
                "--type takes an exact type: for all events of a table, give --table {table}"
            ));
        } else if name.contains('*') {
            output::complain("--type takes an exact type, in which * is no wildcard");
        }
    }
}

fn text_line(event: &Event) -> String {
    let (seq, time) = (event.seq(), values::time_text(event.time()));
    let [event_type, key] = [event.event_type(), event.key().unwrap_or("-")].map(output::printable);
    format!(
        "{seq}\t{time}\t{event_type}\t{key}\t{}\n",
        output::printable_json(event.payload_json())
    )
}
