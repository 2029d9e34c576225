//! Expressions whose value is the same for every row.

use rusqlite::{Connection, Statement};
use sqlite3_parser::ast::Expr;

use super::catalog::Catalog;
use super::class::{as_number, plain_text};
use super::printer::{Input, Nul, Printed};
use crate::change::Value;

/// Past this many keys from one statement, its table is followed whole.
pub(super) const MAX_KEYS: usize = 20_000;

/// One time that a statement ran.
#[derive(Clone, Copy)]
pub(super) struct Execution<'a> {
    /// It has the run's snapshot.
    pub conn: &'a Connection,
    /// As SQLite shows them.
    pub bound: &'a [Value],
    pub is_utf8: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Constant {
    /// By its place among the statement's values.
    Parameter(usize),
    Known(Value),
    Computed(Computation),
    /// Any of the values that `json_each` gives.
    List(Computation),
}

#[derive(Clone, Debug)]
pub(super) struct Computation {
    select: String,
    inputs: Vec<Input>,
}

impl Constant {
    pub fn of(printed: Printed<'_>, conn: &Connection, catalog: &Catalog) -> Option<Self> {
        if let [input] = &printed.inputs[..]
            && printed.sql == format!("?{}", input.parameter + 1)
        {
            return Some(Self::Parameter(input.parameter));
        }
        let (is_known, is_utf8) = (printed.inputs.is_empty(), catalog.is_utf8);
        let computed = Self::Computed(Computation {
            select: format!("SELECT {}", printed.sql),
            inputs: printed.inputs,
        });
        match is_known {
            true => computed
                .value(Execution {
                    conn,
                    bound: &[],
                    is_utf8,
                })
                .map(Self::Known),
            false => Some(computed),
        }
    }

    /// The values of `json_each` with these arguments, each of which it reads up to a NUL.
    pub fn list<'e>(arguments: &'e [Expr<'e>], catalog: &Catalog) -> Option<Self> {
        let (mut texts, mut inputs) = (Vec::new(), Vec::new());
        for argument in arguments {
            let printed = Printed::constant(argument, Nul::Ignored, catalog)?;
            texts.push(printed.sql);
            inputs.extend(printed.inputs);
        }
        let select = format!(
            "SELECT value FROM json_each({}) LIMIT {MAX_KEYS}",
            texts.join(", ")
        );
        Some(Self::List(Computation { select, inputs }))
    }

    pub fn parameters(&self) -> Vec<usize> {
        match self {
            Self::Parameter(parameter) => vec![*parameter],
            Self::Known(_) => Vec::new(),
            Self::Computed(it) | Self::List(it) => {
                it.inputs.iter().map(|it| it.parameter).collect()
            }
        }
    }

    /// Its value as a key. `None` if that cannot be known for certain.
    pub fn value(&self, execution: Execution<'_>) -> Option<Value> {
        if let Self::Parameter(parameter) = self {
            return execution.bound.get(*parameter).cloned();
        }
        let mut values = self.possible_values(execution)?.into_iter();
        let key = values.next()?;
        values.all(|it| stands_for(&key, &it)).then_some(key)
    }

    /// The values of a list, or the one value of any other constant, as keys.
    pub fn items(&self, execution: Execution<'_>) -> Option<Vec<Value>> {
        let Self::List(list) = self else {
            return Some(vec![self.value(execution)?]);
        };
        let mut results = list.results(execution)?.into_iter();
        let items = results.next()?;
        (items.len() < MAX_KEYS && results.all(|it| it == items)).then_some(items)
    }

    /// Its value if the bound texts are as they are shown, followed by what it becomes if one of them
    /// hides a NUL. A text with a NUL may go on after it in any way.
    pub fn possible_values(&self, execution: Execution<'_>) -> Option<Vec<Value>> {
        match self {
            Self::Parameter(parameter) => Some(match execution.bound.get(*parameter)? {
                Value::Text(text) => vec![Value::Text(text.clone()), with_nul(text)],
                other => vec![other.clone()],
            }),
            Self::Known(value) => Some(vec![value.clone()]),
            Self::Computed(computation) => Some(computation.results(execution)?.concat()),
            Self::List(_) => None,
        }
    }

    /// Whether nothing that SQLite may hide of the bound values could change it.
    pub fn is_exact(&self, execution: Execution<'_>) -> bool {
        match self {
            Self::Known(_) => true,
            Self::Parameter(_) => matches!(
                self.value(execution),
                Some(Value::Null | Value::Integer(_) | Value::Blob(_))
            ),
            Self::Computed(it) | Self::List(it) => it
                .results(execution)
                .is_some_and(|all| all.iter().all(|it| *it == all[0])),
        }
    }

    /// Whether it is a bound text of which only a NUL and what follows could be hidden.
    pub fn is_exact_up_to_nul(&self, execution: Execution<'_>) -> bool {
        matches!(self, Self::Parameter(_))
            && execution.is_utf8
            && matches!(self.value(execution), Some(Value::Text(text)) if plain_text(&text).is_some())
    }
}

impl Computation {
    /// Its rows with the values as they are shown, and then with a NUL at the end of each text.
    fn results(&self, execution: Execution<'_>) -> Option<Vec<Vec<Value>>> {
        let mut statement = execution.conn.prepare(&self.select).ok()?;
        let texts = self.inputs.iter().map(|it| it.parameter);
        let texts = texts.filter(|&it| matches!(execution.bound.get(it), Some(Value::Text(_))));
        let cases = [None].into_iter().chain(texts.map(Some));
        cases
            .map(|it| self.rows(&mut statement, it, execution))
            .collect()
    }

    fn rows(
        &self,
        statement: &mut Statement<'_>,
        given_nul: Option<usize>,
        execution: Execution<'_>,
    ) -> Option<Vec<Value>> {
        for &Input { parameter, nul } in &self.inputs {
            // In UTF-16 SQLite also hides a leading byte order mark, which nothing ignores.
            let matters = nul == Nul::Matters || (nul == Nul::Ignored && !execution.is_utf8);
            let value = match execution.bound.get(parameter)? {
                // Its last digits are lost.
                Value::Real(_) => return None,
                Value::Text(text) if matters || plain_text(text).is_none() => return None,
                Value::Text(text) if given_nul == Some(parameter) => &with_nul(text),
                value => value,
            };
            (statement.raw_bind_parameter(parameter + 1, value.to_bindable()?)).ok()?;
        }
        let rows = statement
            .raw_query()
            .mapped(|row| row.get_ref(0).map(Value::from));
        rows.collect::<Result<_, _>>().ok()
    }
}

fn with_nul(text: &[u8]) -> Value {
    Value::Text([text, b"\0"].concat().into())
}

/// Whether `key` meets each row that equals `other`, which is what an unseen NUL would make of it.
/// A numeric column reads a text only up to its NUL, so `'7' || char(0) || '1'` equals 7 there.
fn stands_for(key: &Value, other: &Value) -> bool {
    if let Value::Text(text) = other
        && let Some(end) = text.iter().position(|&it| it == 0)
    {
        let start = &text[..end];
        return *key == Value::Text(start.into())
            || as_number(&String::from_utf8_lossy(start)).is_none();
    }
    key == other
}
