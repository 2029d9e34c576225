//! `rowwatch live`.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal};
use std::time::Duration;

use rowwatch::crossbeam_channel::{after, never, select, unbounded};
use rowwatch::rusqlite::hooks::{AuthAction, Authorization};
use rowwatch::rusqlite::types::{Value, ValueRef};
use rowwatch::{Database, Error, LiveBuilder, Transaction, rusqlite};

use crate::failure::{Failure, Outcome};
use crate::output::Palette;
use crate::place::{Access, Place};
use crate::table::{self, Cell};
use crate::{collations, output, signals, sql_values, values};

/// How long a row stays marked after it has changed.
const MARKED_FOR: Duration = Duration::from_secs(3);

/// Print a query's result, and again whenever it changes
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch live shop.db 'SELECT status, count(*) FROM orders GROUP BY 1'
  rowwatch live shop.db 'SELECT * FROM orders' --json | jq length
  rowwatch live shop.db 'SELECT * FROM orders WHERE customer = :id' --param id=7
  rowwatch live shop.db 'SELECT * FROM orders WHERE due < unixepoch()' --every 10s")]
pub struct Arguments {
    /// A SQLite file, which is only read
    db: Place,
    /// One statement that returns rows
    #[arg(allow_hyphen_values = true)]
    sql: String,
    /// Print one array of row objects per line
    #[arg(long)]
    json: bool,
    /// A value for :NAME, or for ?NAME if that is a number: a number, NULL or a text
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = values::pair)]
    parameters: Vec<(String, String)>,
    /// Also run the query this often, for conditions on the time of day
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    every: Option<Duration>,
}

#[derive(Clone, PartialEq)]
struct Rows {
    columns: Vec<String>,
    values: Vec<Vec<Value>>,
}

pub fn run(
    Arguments {
        db,
        sql,
        json,
        parameters,
        every,
    }: Arguments,
) -> Outcome {
    signals::exit_when_unwanted()?;
    let resizes = signals::resizes()?;
    let (calls, called) = unbounded();
    let builder = Database::builder().on_connect(|conn| collations::stand_in_for_missing(conn));
    // The authorizer also hears of the calls in views.
    let builder = builder.authorizer(move |request| {
        if let AuthAction::Function { function_name } = request.action {
            let _ = calls.send(function_name.to_ascii_lowercase());
        }
        Authorization::Allow
    });
    let database = db.open(Access::Read, builder)?;
    let checked = database.snapshot(|tx| Ok(check(tx, &sql, &parameters)))?;
    let bound = checked.map_err(|problem| Failure::of("cannot follow this SQL", problem))?;
    if every.is_none()
        && called
            .try_iter()
            .any(|it| may_read_clock(&it, &sql, &parameters))
    {
        output::complain(
            "this SQL seems to read the clock, but runs only after commits: add --every TIME",
        );
    }
    drop(called);
    let query = database
        .live_builder(move |tx| Ok(collations::unless_compared(|| fetch(tx, &sql, &bound))?));
    let live = every
        .into_iter()
        .fold(query, LiveBuilder::every)
        .skip_equal()
        .subscribe()?;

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

/// A function of date and time reads the clock if it is given `'now'` or no time. One that only a
/// view calls is taken to, since its arguments are out of sight.
fn may_read_clock(function: &str, sql: &str, parameters: &[(String, String)]) -> bool {
    const OF_TIME: [&str; 7] = [
        "date",
        "datetime",
        "julianday",
        "strftime",
        "time",
        "timediff",
        "unixepoch",
    ];
    let sql: String = sql.to_ascii_lowercase().split_whitespace().collect();
    let is_now = |text: &str| {
        ["now", "subsec", "subsecond"].contains(&&*text.trim_matches('\'').to_ascii_lowercase())
    };
    let has_no_time = |arguments: &str| match function {
        "strftime" => arguments
            .splitn(3, '\'')
            .nth(2)
            .is_some_and(|it| it.starts_with(')')),
        _ => arguments.starts_with(')'),
    };
    let call = format!("{function}(");
    function.starts_with("current_")
        || (OF_TIME.contains(&function)
            && (!sql.contains(&call)
                || sql.split(&call).skip(1).any(has_no_time)
                || sql
                    .split('\'')
                    .chain(parameters.iter().map(|it| &*it.1))
                    .any(is_now)))
}

/// Gives the value of each of the statement's parameters.
fn check(
    tx: &Transaction<'_>,
    sql: &str,
    given: &[(String, String)],
) -> Result<Vec<Value>, String> {
    if sql.trim().is_empty() {
        return Err("it is empty".into());
    }
    let statement = tx.prepare(sql).map_err(|error| brief(&error.into()))?;
    if !statement.readonly() {
        Err("it writes, and `live` only reads".into())
    } else if statement.column_count() == 0 {
        Err("it returns no rows".into())
    } else {
        let name = |index| {
            statement
                .parameter_name(index)
                .map_or(format!("?{index}"), str::to_owned)
        };
        bind(
            &Vec::from_iter((1..=statement.parameter_count()).map(name)),
            given,
        )
    }
}

/// A name may be given with its first character, such as `:`, or without. The last value counts.
fn bind(names: &[String], given: &[(String, String)]) -> Result<Vec<Value>, String> {
    let is_for = |name: &String, given: &String| name == given || name[1..] == **given;
    if let Some((unknown, _)) = given
        .iter()
        .find(|it| !names.iter().any(|name| is_for(name, &it.0)))
    {
        return Err(format!("it has no parameter {unknown:?}"));
    }
    let value = |name: &String| match given.iter().rfind(|it| is_for(name, &it.0)) {
        Some((_, value)) => Ok(sql_values::from_argument(value)),
        None => Err(format!(
            "its parameter {name} has no value: add --param {}=VALUE",
            &name[1..]
        )),
    };
    names.iter().map(value).collect()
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

fn fetch(tx: &Transaction<'_>, sql: &str, bound: &[Value]) -> rusqlite::Result<Rows> {
    let mut statement = tx.prepare_cached(sql)?;
    let name = |index| statement.column_name(index).map(str::to_owned);
    let columns = (0..statement.column_count())
        .map(name)
        .collect::<Result<Vec<_>, _>>()?;
    let values = statement.query_map(rusqlite::params_from_iter(bound), |row| {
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
