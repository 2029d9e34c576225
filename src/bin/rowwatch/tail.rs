//! `rowwatch tail`.

use std::time::Duration;

use rowwatch::Error;
use rowwatch::journal::{Event, Filter, Journal, Start};
use rowwatch::store::Store;

use crate::failure::Outcome;
use crate::listing::{self, Format};
use crate::place::{Access, Place};
use crate::{output, signals, values};

/// Print the journal, and then each new event
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch tail shop.db --type orders.insert --json
  rowwatch tail shop.db --after 1000 --no-follow")]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Start after this number, or at `head`
    #[arg(long, value_name = "N", default_value = "beginning", value_parser = values::position)]
    after: Start,
    /// Only events of this type, or of any that is given
    #[arg(long = "type", value_name = "T")]
    types: Vec<String>,
    /// Only events with this key, or with any that is given
    #[arg(long = "key", value_name = "K")]
    keys: Vec<String>,
    /// End at the head of the journal
    #[arg(long)]
    no_follow: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(
    Arguments {
        db,
        after,
        types,
        keys,
        no_follow,
        format,
    }: Arguments,
) -> Outcome {
    signals::exit_when_unwanted()?;
    let Some(journal) = open(&db, no_follow)? else {
        return Ok(());
    };
    let mut filter = Filter::new();
    if !types.is_empty() {
        filter = filter.types(types);
    }
    if !keys.is_empty() {
        filter = filter.keys(keys);
    }
    let (mut poller, head) = (journal.poller(after)?.filter(filter), journal.head()?);
    while !no_follow || poller.last_sequence() < head {
        let events = if no_follow {
            poller.poll()?
        } else {
            poller.wait()?
        };
        let line = |event| {
            if format.json {
                listing::json_line(event)
            } else {
                Ok(text_line(event))
            }
        };
        output::print(&events.iter().map(line).collect::<Outcome<String>>()?)?;
    }
    Ok(())
}

/// A database without a journal has no events yet, and is left as it is.
fn open(db: &Place, no_follow: bool) -> Outcome<Option<Journal>> {
    let backend = db.backend(Access::Read)?;
    let store = loop {
        match Store::open_existing(&*backend) {
            Err(Error::NoStore) if no_follow => return Ok(None),
            Err(Error::NoStore) => std::thread::sleep(Duration::from_millis(100)),
            other => break other.map_err(|error| db.blame(error))?,
        }
    };
    // It brings the triggers of tracked tables up to date, unless that would switch a file to WAL.
    let writable = is_in_wal_mode(db)
        .then(|| db.store(Access::Write).ok())
        .flatten();
    let writable = writable.and_then(|it| Journal::open(&it).ok());
    Ok(Some(writable.map_or_else(|| Journal::open(&store), Ok)?))
}

fn is_in_wal_mode(db: &Place) -> bool {
    let mode = |tx: &rowwatch::Transaction<'_>| {
        tx.pragma_query_value(None, "journal_mode", |row| row.get(0))
    };
    db.database(Access::Read)
        .is_ok_and(|it| it.read(mode) == Ok("wal".to_owned()))
}

fn text_line(event: &Event) -> String {
    let (seq, time) = (event.seq(), values::time_text(event.time()));
    let [event_type, key] = [event.event_type(), event.key().unwrap_or("-")].map(output::printable);
    format!(
        "{seq}\t{time}\t{event_type}\t{key}\t{}\n",
        output::printable_json(event.payload_json())
    )
}
