//! `rowwatch live`.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal};
use std::time::Duration;

use rowwatch::crossbeam_channel::{after, never, select};
use rowwatch::rusqlite::types::{Value, ValueRef};
use rowwatch::{Database, Error, Transaction, rusqlite};

use crate::failure::{Failure, Outcome};
use crate::output::Palette;
use crate::place::{Access, Place};
use crate::table::{self, Cell};
use crate::{collations, output, signals, sql_values};

/// How long a row stays marked after it has changed.
const MARKED_FOR: Duration = Duration::from_secs(3);

/// Print a query's result, and again whenever it changes
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch live shop.db 'SELECT status, count(*) FROM orders GROUP BY 1'
  rowwatch live shop.db 'SELECT * FROM orders' --json | jq length")]
pub struct Arguments {
    /// A SQLite file, which is only read
    db: Place,
    /// One statement that returns rows
    #[arg(allow_hyphen_values = true)]
    sql: String,
    /// Print one array of row objects per line
    #[arg(long)]
    json: bool,
}

#[derive(Clone, PartialEq)]
struct Rows {
    columns: Vec<String>,
    values: Vec<Vec<Value>>,
}

pub fn run(Arguments { db, sql, json }: Arguments) -> Outcome {
    signals::exit_when_unwanted()?;
    let resizes = signals::resizes()?;
    let builder = Database::builder().on_connect(|conn| collations::stand_in_for_missing(conn));
    let database = db.open(Access::Read, builder)?;
    let checked = database.read(|tx| Ok::<_, Error>(check(tx, &sql)))?;
    checked.map_err(|problem| Failure::of("cannot follow this SQL", problem))?;
    let query =
        database.live_builder(move |tx| Ok(collations::unless_compared(|| fetch(tx, &sql))?));
    let live = query.skip_equal().subscribe()?;

    let is_redrawn = !json && io::stdout().is_terminal();
    let (mut rows, mut marked, mut fading) = (live.recv()?, HashSet::new(), never());
    loop {
        output::print(&match (json, is_redrawn) {
            (true, _) => rows.to_json() + "\n",
            (false, true) => rows.to_screen(&marked),
            (false, false) => rows.to_lines().join("\n") + "\n\n",
        })?;
        loop {
            select! {
                recv(resizes) -> _ => if is_redrawn { break },
                recv(fading) -> _ => break marked.clear(),
                recv(live.receiver()) -> value => match value.map_err(|_| Error::Closed)? {
                    Ok(value) => {
                        if is_redrawn {
                            (marked, fading) = (value.new_since(&rows), after(MARKED_FOR));
                        }
                        break rows = value;
                    }
                    Err(error @ Error::FileReplaced { .. }) => return Err(error.into()),
                    // A migration may be halfway.
                    Err(error) => output::complain(format!("{}; waiting for a change", brief(&error))),
                },
            }
        }
    }
}

fn check(tx: &Transaction<'_>, sql: &str) -> Result<(), String> {
    if sql.trim().is_empty() {
        return Err("it is empty".into());
    }
    let statement = tx.prepare(sql).map_err(|error| brief(&error.into()))?;
    if !statement.readonly() {
        Err("it writes, and `live` only reads".into())
    } else if statement.column_count() == 0 {
        Err("it returns no rows".into())
    } else if statement.parameter_count() > 0 {
        Err("it has parameters: write the values in".into())
    } else {
        Ok(())
    }
}

/// Leaves out the SQL, which rusqlite repeats.
fn brief(error: &Error) -> String {
    if let Error::Sqlite(error) = error
        && let rusqlite::Error::SqlInputError { msg, .. } = &**error
    {
        return msg.clone();
    }
    error.to_string()
}

fn fetch(tx: &Transaction<'_>, sql: &str) -> rusqlite::Result<Rows> {
    let mut statement = tx.prepare_cached(sql)?;
    let name = |index| statement.column_name(index).map(str::to_owned);
    let columns = (0..statement.column_count())
        .map(name)
        .collect::<Result<Vec<_>, _>>()?;
    let values = statement.query_map([], |row| {
        let value = |column| match row.get_ref(column)? {
            ValueRef::Text(text) => Ok(Value::Text(String::from_utf8_lossy(text).into_owned())),
            _ => row.get(column),
        };
        (0..columns.len()).map(value).collect()
    })?;
    let values = values.collect::<Result<_, _>>()?;
    Ok(Rows { columns, values })
}

impl Rows {
    fn to_json(&self) -> String {
        let keys = self.distinct_columns();
        let object = |row: &Vec<Value>| {
            sql_values::json_object(
                keys.iter()
                    .map(String::as_str)
                    .zip(row.iter().map(ValueRef::from)),
            )
        };
        let objects: Vec<String> = self.values.iter().map(object).collect();
        output::printable_json(&format!("[{}]", objects.join(",")))
    }

    /// A repeated name gets a suffix as in SQLite's own subqueries: `id`, `id:1`.
    fn distinct_columns(&self) -> Vec<String> {
        let mut taken: HashSet<String> = self.columns.iter().cloned().collect();
        let mut seen = HashSet::new();
        let distinct = |name: &String| {
            let mut suffixed = (1..).map(|number| format!("{name}:{number}"));
            let is_repeat = !seen.insert(name.clone());
            let renamed = is_repeat.then(|| suffixed.find(|it| taken.insert(it.clone())));
            renamed.flatten().unwrap_or_else(|| name.clone())
        };
        self.columns.iter().map(distinct).collect()
    }

    fn to_lines(&self) -> Vec<String> {
        let cells = |row: &Vec<Value>| row.iter().map(cell).collect();
        table::lines(
            &self.columns,
            &self.values.iter().map(cells).collect::<Vec<_>>(),
        )
    }

    /// The positions of the rows that `before` does not have. A row that has only moved is not new.
    fn new_since(&self, before: &Self) -> HashSet<usize> {
        let mut unmatched = HashMap::<String, usize>::new();
        for row in &before.values {
            *unmatched.entry(format!("{row:?}")).or_default() += 1;
        }
        let is_new = |&index: &usize| {
            let count = unmatched.get_mut(&format!("{:?}", self.values[index]));
            count.filter(|it| **it > 0).map(|it| *it -= 1).is_none()
        };
        (0..self.values.len()).filter(is_new).collect()
    }

    /// Writes over the last screen instead of clearing it, which would flicker.
    fn to_screen(&self, marked: &HashSet<usize>) -> String {
        const ABOVE_ROWS: usize = 2;
        const AROUND_ROWS: usize = 4;
        let (columns, height) = output::terminal_size().unwrap_or((usize::MAX, usize::MAX));
        let (total, room) = (self.values.len(), height.saturating_sub(AROUND_ROWS));
        let mut lines = self.to_lines();
        lines.truncate(ABOVE_ROWS + total.min(room));
        let shown = ABOVE_ROWS..lines.len();
        lines.push(match total {
            _ if total > room => format!("({room} of {total} rows)"),
            1 => "(1 row)".to_owned(),
            _ => format!("({total} rows)"),
        });
        let lines = lines.iter().enumerate().map(|(index, line)| {
            let line = table::crop(line, columns);
            match shown.contains(&index) && marked.contains(&(index - ABOVE_ROWS)) {
                true => format!("\x1b[K{}\n", Palette::of_stdout().highlight(&line)),
                false => format!("\x1b[K{line}\n"),
            }
        });
        format!("\x1b[H{}\x1b[J", lines.collect::<String>())
    }
}

fn cell(value: &Value) -> Cell {
    let text = sql_values::plain(value.into());
    match value {
        Value::Integer(_) | Value::Real(_) => Cell::number(text),
        _ => Cell::text(text),
    }
}
