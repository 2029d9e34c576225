//! `rowwatch cursors` and `dead-letters`.

use rowwatch::journal::{DeadLetter, Journal, Start};

use crate::failure::{Failure, Outcome};
use crate::listing::{Format, excerpt, print_cursors};
use crate::output::say;
use crate::place::{Access, Place};
use crate::table::Cell;
use crate::values;

/// List the journal's cursors with their lag, or reset or delete one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch cursors shop.db
  rowwatch cursors shop.db --reset mailer --after head")]
pub struct Cursors {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Move this cursor
    #[arg(
        long,
        value_name = "NAME",
        requires = "after",
        conflicts_with = "delete"
    )]
    reset: Option<String>,
    /// A sequence number to go on after, `beginning` or `head`
    #[arg(long, value_name = "N", requires = "reset", value_parser = values::position)]
    after: Option<Start>,
    /// Delete this cursor and its dead letters
    #[arg(long, value_name = "NAME")]
    delete: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// List the events that consumers have given up on, or replay or delete them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch dead-letters shop.db --json
  rowwatch dead-letters shop.db --replay 3
  rowwatch dead-letters shop.db --replay all --consumer stream:billing")]
pub struct DeadLetters {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Have its consumer handle this one again, or `all` that have failed
    #[arg(long, value_name = "ID", conflicts_with = "delete", value_parser = which)]
    replay: Option<Which>,
    /// Delete this one, or `all`
    #[arg(long, value_name = "ID", value_parser = which)]
    delete: Option<Which>,
    /// Only those of this consumer, in the list and for `all`
    #[arg(long, value_name = "NAME")]
    consumer: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy)]
enum Which {
    One(u64),
    All,
}

fn which(text: &str) -> Result<Which, &'static str> {
    match text {
        "all" => Ok(Which::All),
        _ => text
            .parse()
            .map(Which::One)
            .map_err(|_| "expected an id, or `all`"),
    }
}

pub fn cursors(
    Cursors {
        db,
        reset,
        after,
        delete,
        format,
    }: Cursors,
) -> Outcome {
    let writable = || Ok::<_, Failure>(Journal::open(&db.existing_store()?)?);
    match (reset.zip(after), delete) {
        (Some((name, to)), _) => Ok(writable()?.reset_cursor(&name, to)?),
        (_, Some(name)) => Failure::unless_found(writable()?.delete_cursor(&name)?, "cursor", name),
        _ => print_cursors(Journal::open(&db.store(Access::Read)?)?.cursors()?, format),
    }
}

pub fn dead_letters(
    DeadLetters {
        db,
        replay,
        delete,
        consumer,
        format,
    }: DeadLetters,
) -> Outcome {
    let writable = || Ok::<_, Failure>(Journal::open(&db.existing_store()?)?);
    match (replay, delete) {
        (Some(Which::All), _) => say(format!(
            "dead letters to be replayed: {}",
            writable()?.replay_dead_letters(consumer.as_deref())?
        )),
        (_, Some(Which::All)) => say(format!(
            "dead letters deleted: {}",
            writable()?.delete_dead_letters(consumer.as_deref())?
        )),
        (Some(Which::One(id)), _) => Ok(writable()?.replay_dead_letter(id)?),
        (_, Some(Which::One(id))) => {
            Failure::unless_found(writable()?.delete_dead_letter(id)?, "dead letter", id)
        }
        _ => {
            let journal = Journal::open(&db.store(Access::Read)?)?;
            let headings = ["id", "consumer", "status", "seq", "type", "error"];
            let is_meant =
                |it: &DeadLetter| consumer.as_ref().is_none_or(|name| *name == it.consumer);
            let letters = journal
                .dead_letters()
                .filter(|it| it.as_ref().map_or(true, is_meant));
            format.print(letters, headings, |it: &DeadLetter| {
                [
                    Cell::number(it.id),
                    Cell::text(&it.consumer),
                    Cell::text(it.status.to_string()),
                    Cell::number(it.event.seq()),
                    Cell::text(it.event.event_type()),
                    excerpt(Some(&it.error)),
                ]
            })
        }
    }
}
