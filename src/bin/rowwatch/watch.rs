//! `rowwatch watch`.

use std::io::{self, IsTerminal};

use rowwatch::rusqlite::types::ValueRef;
use rowwatch::{Database, Error, Op, RowChange, RowChanges, RowValues, Table, WhyInvalid};

use crate::failure::{Failure, Outcome};
use crate::output::{self, Palette, Tint, printable};
use crate::place::{Access, Place};
use crate::{signals, sql_values};

/// On a terminal, the characters of a value that are shown.
const SHOWN: usize = 48;

/// Of a long value that has changed, the characters that are shown before the first difference.
const LEAD: usize = 12;

/// Print each row that any program changes
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch watch shop.db
  rowwatch watch shop.db orders items --json | jq 'select(.op == \"delete\").old'

It needs no set-up and changes no data. Rows are read from the WAL. Where that
cannot be done, a table is printed as `invalidate`: any of its rows may have changed.")]
pub struct Arguments {
    /// A SQLite file, which is only read
    db: Place,
    /// The tables to follow [default: all]
    #[arg(value_name = "TABLE")]
    tables: Vec<String>,
    /// Print one object per line, with table, op, rowid, old, new and commit
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { db, tables, json }: Arguments) -> Outcome {
    signals::exit_when_unwanted()?;
    let database = db.database(Access::Read)?;
    let changes = match tables.is_empty() {
        true => database.subscribe_values([Table::all()])?,
        false => database.subscribe_values(&tables)?,
    };
    let style = Style {
        palette: Palette::of_stdout(),
        is_brief: io::stdout().is_terminal(),
    };
    greet(&database, &tables, style.is_brief && !json)?;
    loop {
        let commit = changes.recv()?;
        let line = |change| {
            if json {
                to_json(change, &commit)
            } else {
                style.line(change, &commit)
            }
        };
        output::print(&commit.iter().map(|it| line(it) + "\n").collect::<String>())?;
        if commit.iter().any(|it| it.op() == Op::Invalidate)
            && let Err(error @ Error::FileReplaced { .. }) = database.read(|_| Ok(()))
        {
            return Err(error.into());
        }
    }
}

/// Says what stands in the way of seeing rows.
fn greet(database: &Database, tables: &[String], is_interactive: bool) -> Outcome {
    database.read(|tx| {
        let mode: String = tx.pragma_query_value(None, "journal_mode", |row| row.get(0))?;
        if mode != "wal" {
            output::complain(
                "DB is not in WAL mode, so only invalidations can be shown. To see rows, run: \
                 sqlite3 DB 'PRAGMA journal_mode = WAL'",
            );
        } else if is_interactive {
            output::complain("waiting for changes; Ctrl-C ends it");
        }
        let mut kinds = tx.prepare(
            "SELECT type FROM sqlite_master WHERE name = ?1 COLLATE NOCASE AND type != 'trigger'",
        )?;
        for table in tables {
            match kinds
                .query_map([table], |row| row.get::<_, String>(0))?
                .next()
                .transpose()?
            {
                None => output::complain(format!("there is no table {table:?} yet")),
                Some(kind) if kind != "table" => {
                    return Err(Failure::new(format!(
                        "{table:?} is no table: its type is {kind}"
                    )));
                }
                Some(_) => {}
            }
        }
        Ok(())
    })
}

fn verb(op: Op) -> &'static str {
    match op {
        Op::Insert => "insert",
        Op::Update => "update",
        Op::Delete => "delete",
        Op::Init | Op::Invalidate => "invalidate",
    }
}

fn reason(why: WhyInvalid) -> &'static str {
    match why {
        WhyInvalid::SchemaChanged => "schema_changed",
        WhyInvalid::Checkpointed => "checkpointed",
        WhyInvalid::TooLarge => "too_large",
        WhyInvalid::VirtualTable => "virtual_table",
        WhyInvalid::NoWal => "no_wal",
        WhyInvalid::Backlog => "backlog",
        WhyInvalid::FileReplaced => "file_replaced",
        _ => "unreadable",
    }
}

fn to_json(change: &RowChange, commit: &RowChanges) -> String {
    let object = |row: Option<&RowValues>| {
        row.map_or("null".into(), |it| sql_values::json_object(it.iter()))
    };
    output::printable_json(&format!(
        r#"{{"table":{},"op":"{}","rowid":{},"old":{},"new":{},"commit":{}{}}}"#,
        sql_values::quoted(change.table()),
        verb(change.op()),
        change.rowid().map_or("null".into(), |it| it.to_string()),
        object(change.old_values()),
        object(change.new_values()),
        commit.commit(),
        (change.why_invalid()).map_or(String::new(), |it| format!(r#","reason":"{}""#, reason(it))),
    ))
}

struct Style {
    palette: Palette,
    /// Long values are cut.
    is_brief: bool,
}

impl Style {
    fn line(&self, change: &RowChange, commit: &RowChanges) -> String {
        let paint = |tint, text: &str| self.palette.paint(tint, text);
        let (tint, columns): (_, Vec<String>) = match (change.old_values(), change.new_values()) {
            (None, None) => {
                let why = change.why_invalid().map(|why| format!("because {why}"));
                (Tint::Aside, why.into_iter().collect())
            }
            (None, Some(row)) => (Tint::New, row.iter().map(|it| self.column(it)).collect()),
            (Some(row), None) => (Tint::Gone, row.iter().map(|it| self.column(it)).collect()),
            (Some(old), Some(new)) => {
                let pairs = old.iter().zip(new.iter().map(|it| it.1));
                let columns = pairs.filter_map(|((name, old), new)| match old == new {
                    // Without a rowid, only its columns tell which row it is.
                    true => change.rowid().is_none().then(|| self.column((name, old))),
                    false => Some(self.changed_column(name, old, new)),
                });
                (Tint::Changed, columns.collect())
            }
        };
        let rowid = change.rowid().map_or(String::new(), |it| format!(" {it}"));
        let heading = format!(
            "{} {} {}{rowid}",
            paint(Tint::Aside, &format!("#{}", commit.commit())),
            paint(tint, verb(change.op())),
            printable(change.table()),
        );
        [vec![heading], columns].concat().join("  ")
    }

    fn column(&self, (name, value): (&str, ValueRef<'_>)) -> String {
        format!("{}: {}", printable(name), self.value(value, 0))
    }

    fn changed_column(&self, name: &str, old: ValueRef<'_>, new: ValueRef<'_>) -> String {
        let [before, after] = [old, new].map(literal);
        let common = before
            .chars()
            .zip(after.chars())
            .take_while(|(a, b)| a == b)
            .count();
        // Otherwise both would be cut before they differ.
        let skipped = if common + LEAD > SHOWN {
            common - LEAD
        } else {
            0
        };
        format!(
            "{}: {} → {}",
            printable(name),
            self.palette.paint(Tint::Gone, &self.value(old, skipped)),
            self.palette.paint(Tint::New, &self.value(new, skipped)),
        )
    }

    fn value(&self, value: ValueRef<'_>, skipped: usize) -> String {
        let whole = literal(value);
        if !self.is_brief {
            return printable(&whole);
        }
        let mut rest = whole.chars().skip(skipped);
        let shown: String = rest.by_ref().take(SHOWN).collect();
        let mark = |is_cut| if is_cut { "…" } else { "" };
        format!(
            "{}{}{}",
            mark(skipped > 0),
            printable(&shown),
            mark(rest.next().is_some())
        )
    }
}

/// As SQL would spell it, so that text and numbers can be told apart.
fn literal(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Text(_) => format!("'{}'", sql_values::plain(value).replace('\'', "''")),
        _ => sql_values::plain(value),
    }
}
