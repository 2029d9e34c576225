//! `rowwatch track` and `untrack`.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rowwatch::Error;
use rowwatch::journal::Journal;
use rowwatch::store::{Problem, Store, StoreTransaction};

use crate::failure::{Failure, Outcome};
use crate::output::{complain, printable, say};
use crate::place::{Access, Place};

/// How long a transaction holds SQLite's write lock, and how long others then have to take it.
const TURN: Duration = Duration::from_millis(30);

const SECOND_WRITER: &str = "a cursor, a stream or a worker also writes to this file, so other programs should \
    begin their writes with BEGIN IMMEDIATE (in Django, \"transaction_mode\": \"IMMEDIATE\" in OPTIONS); \
    `rowwatch watch`, and `rowwatch tail` without --cursor, write nothing";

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
    /// Record only the key and the changed columns of an update
    #[arg(long)]
    changes_only: bool,
    /// Record whole rows again
    #[arg(long, requires = "tables", conflicts_with = "changes_only")]
    whole_rows: bool,
    /// Leave this table out of "every table"
    #[arg(long, value_name = "TABLE", conflicts_with = "tables")]
    skip: Vec<String>,
    /// Also append a TABLE.snapshot event for each row that is there already
    #[arg(long)]
    snapshot: bool,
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
    /// Also drop the rowwatch tables with their events, unless they hold anything else
    #[arg(long, conflicts_with = "tables")]
    remove_store: bool,
}

pub fn track(
    Track {
        db,
        mut tables,
        exclude,
        exclude_none,
        changes_only,
        whole_rows,
        skip,
        snapshot,
    }: Track,
) -> Outcome {
    let was_in_wal_mode = db.is_in_wal_mode();
    let store = db.store(Access::Write)?;
    let journal = Journal::open(&store)?;
    let is_first = journal.tracked_tables()?.is_empty();
    if tables.is_empty() {
        tables = without(journal.untracked_tables()?, &skip)?;
    }
    let exclusions = || {
        tables
            .iter()
            .map(|it| journal.excluded_columns(it))
            .collect::<Result<Vec<_>, _>>()
    };
    let (before, excluded) = (
        exclusions()?,
        Vec::from_iter(exclude.iter().map(String::as_str)),
    );
    all_or_none(&db, &store, &tables, true, |tx, table| {
        Ok(match excluded.is_empty() && !exclude_none {
            true => journal.track_in(tx, table),
            false => journal.track_excluding_in(tx, table, &excluded),
        }?)
    })?;
    for table in tables.iter().filter(|_| changes_only || whole_rows) {
        journal.track_changes_only(table, changes_only)?;
    }
    match &journal.tracked_tables()?[..] {
        [] => return Err(db.blame("it has no tables to track")),
        tracked => say(format!("tracking {}", tracked.join(", ")))?,
    }
    for ((table, before), after) in tables.iter().zip(before).zip(exclusions()?) {
        explain_exclusions(table, before, &after);
    }
    if !was_in_wal_mode && db.is_in_wal_mode() {
        complain(
            "the file is now in WAL mode, in which every program that opens it must be able to write in its folder",
        );
    }
    if is_first && matches!(db, Place::File(_)) {
        complain(SECOND_WRITER);
    }
    tables
        .iter()
        .filter(|_| snapshot)
        .try_for_each(|table| take_snapshot(&journal, table))
}

/// Changes the tables in short transactions. If one is not enough, a rehearsal first finds what
/// would be refused.
fn all_or_none(
    db: &Place,
    store: &Store,
    tables: &[String],
    needs_rehearsal: bool,
    change: impl Fn(&mut StoreTransaction<'_>, &str) -> Outcome,
) -> Outcome {
    // On a server, holding one table while waiting for the next can deadlock the application.
    let turn = match db {
        Place::File(_) => TURN,
        Place::Url(_) => Duration::ZERO,
    };
    for is_rehearsal in [true, false]
        .into_iter()
        .filter(|&it| needs_rehearsal || !it)
    {
        let mut rest = tables;
        while !rest.is_empty() {
            let (is_first, mut outcome) = (rest.len() == tables.len(), Ok(()));
            // `None` rolls back.
            let ended: Result<(), Option<Error>> = store.write(|tx| {
                let began = Instant::now();
                while let Some(table) = rest.split_off_first() {
                    outcome = change(tx, table);
                    if outcome.is_err() || began.elapsed() >= turn {
                        break;
                    }
                }
                let is_kept = outcome.is_ok() && (!is_rehearsal || is_first && rest.is_empty());
                if is_kept { Ok(()) } else { Err(None) }
            });
            outcome?;
            match ended {
                Ok(()) if rest.is_empty() => return Ok(()),
                Err(Some(error)) => return Err(error.into()),
                _ => std::thread::sleep(turn),
            }
        }
    }
    Ok(())
}

/// A name that matches nothing is refused, since a typo would track what was to be left out.
fn without(mut tables: Vec<String>, skipped: &[String]) -> Outcome<Vec<String>> {
    let has = |names: &[String], name: &str| names.iter().any(|it| it.eq_ignore_ascii_case(name));
    if let Some(unknown) = skipped.iter().find(|it| !has(&tables, it)) {
        return Err(Failure::of(unknown, "no untracked table has this name"));
    }
    tables.retain(|it| !has(skipped, it));
    Ok(tables)
}

fn explain_exclusions(table: &str, mut lifted: Vec<String>, excluded: &[String]) {
    lifted.retain(|column| !excluded.iter().any(|it| it.eq_ignore_ascii_case(column)));
    if !excluded.is_empty() {
        complain(format!(
            "the events of {table} leave out {}",
            excluded.join(", ")
        ));
    }
    if !lifted.is_empty() {
        complain(format!(
            "the events of {table} no longer leave out {}",
            lifted.join(", ")
        ));
    }
}

fn take_snapshot(journal: &Journal, table: &str) -> Outcome {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos} of {human_len} rows")
        .map_err(Failure::new)?;
    // It draws nothing unless standard error is a terminal.
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(printable(table));
    let rows = journal.snapshot(table, |done, expected| {
        bar.set_length(expected.max(done));
        bar.set_position(done);
    });
    bar.finish_and_clear();
    say(format!("rows in the snapshot of {table}: {}", rows?))
}

pub fn untrack(
    Untrack {
        db,
        mut tables,
        remove_store,
    }: Untrack,
) -> Outcome {
    // If the store's tables were dropped, they are made anew so that its triggers can be removed.
    let found = Store::open_existing(&*db.backend(Access::Read)?).map(drop);
    let store = match found {
        Ok(()) | Err(Error::Damaged { .. }) => db.store(Access::Write)?,
        Err(error) => return Err(db.blame(error)),
    };
    let journal = Journal::open(&store)?;
    let are_named = !tables.is_empty();
    if !are_named {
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
    all_or_none(&db, &store, &tables, are_named, |tx, table| {
        match journal.untrack_in(tx, table)? {
            true => Ok(()),
            false => Err(Failure::of(table, "no tracked table has this name")),
        }
    })?;
    tables
        .iter()
        .try_for_each(|table| say(format!("no longer tracking {table}")))?;
    if remove_store {
        store.remove()?;
        say("removed the rowwatch tables")?;
    }
    Ok(())
}
