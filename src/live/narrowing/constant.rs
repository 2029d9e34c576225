//! Expressions whose value is the same for every row.

use rusqlite::Connection;
use sqlite3_parser::ast::{Expr, Literal, Operator, Type, UnaryOperator};

use super::catalog::{Catalog, name};
use super::class::{as_number, plain_text};
use crate::change::Value;

const MAX_DEPTH: usize = 32;

/// With one argument, these keep a NUL and what follows it.
const PASS_TEXT_ON: [&str; 5] = ["lower", "ltrim", "rtrim", "trim", "upper"];

/// These give one of their arguments as it is.
const CHOOSE: [&str; 2] = ["coalesce", "ifnull"];

/// These ignore a NUL and what follows it.
const STOP_AT_NUL: [&str; 6] = ["abs", "format", "length", "printf", "substr", "substring"];

#[derive(Clone, Debug)]
pub(super) enum Constant {
    /// By its place among the statement's values.
    Parameter(usize),
    Known(Value),
    Computed {
        select: String,
        inputs: Vec<Input>,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Input {
    parameter: usize,
    nul: Nul,
}

/// What becomes of a text with a NUL in it, of which only the start is known to us.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Nul {
    /// It reaches the key. A row with an equal text has a NUL too, and so meets every key.
    Kept,
    Ignored,
    /// It may change the key in any way.
    Matters,
}

impl Constant {
    pub fn of(expr: &Expr<'_>, conn: &Connection, catalog: &Catalog) -> Option<Self> {
        let mut printer = Printer {
            catalog,
            inputs: Vec::new(),
            depth: 0,
        };
        let select = format!("SELECT {}", printer.print(expr, Nul::Kept)?);
        let mut inputs = printer.inputs;
        // In UTF-16 SQLite also hides a leading byte order mark, which nothing ignores.
        for input in inputs.iter_mut().filter(|it| it.nul == Nul::Ignored) {
            let encoding = conn.pragma_query_value(None, "encoding", |it| it.get::<_, String>(0));
            if encoding.ok()? != "UTF-8" {
                input.nul = Nul::Matters;
            }
        }
        if let (Expr::Variable(_), [input]) = (expr, &inputs[..]) {
            return Some(Self::Parameter(input.parameter));
        }
        let is_known = inputs.is_empty();
        let computed = Self::Computed { select, inputs };
        match is_known {
            true => computed.value(conn, &[]).map(Self::Known),
            false => Some(computed),
        }
    }

    pub fn is_bound(&self) -> bool {
        !matches!(self, Self::Known(_))
    }

    /// `None` if it cannot be known for certain.
    pub fn value(&self, conn: &Connection, bound: &[Value]) -> Option<Value> {
        let (select, inputs) = match self {
            Self::Parameter(index) => return bound.get(*index).cloned(),
            Self::Known(value) => return Some(value.clone()),
            Self::Computed { select, inputs } => (select, inputs),
        };
        let mut statement = conn.prepare(select).ok()?;
        // One input may be given a NUL at its end.
        let mut evaluate = |with_nul: Option<usize>| {
            for &Input { parameter, nul } in inputs {
                let value = match bound.get(parameter)? {
                    // Its last digits are lost.
                    Value::Real(_) => return None,
                    Value::Text(text) if nul == Nul::Matters || plain_text(text).is_none() => {
                        return None;
                    }
                    Value::Text(text) if with_nul == Some(parameter) => {
                        &Value::Text([text, &b"\0"[..]].concat().into())
                    }
                    value => value,
                };
                (statement.raw_bind_parameter(parameter + 1, value.to_bindable()?)).ok()?;
            }
            let mut rows = statement.raw_query();
            Some(Value::from(rows.next().ok()??.get_ref(0).ok()?))
        };
        let key = evaluate(None)?;
        let mut texts = (inputs.iter().map(|it| it.parameter))
            .filter(|&it| matches!(bound[it], Value::Text(_)));
        let is_sure = texts.all(|it| evaluate(Some(it)).is_some_and(|it| stands_for(&key, &it)));
        is_sure.then_some(key)
    }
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

/// Writes the constant expressions that we know as SQL, and collects their parameters.
///
/// The parser's own printer can change an expression's meaning. Here each operand has parentheses.
struct Printer<'a> {
    catalog: &'a Catalog,
    inputs: Vec<Input>,
    depth: usize,
}

impl Printer<'_> {
    fn operand(&mut self, expr: &Expr<'_>, nul: Nul) -> Option<String> {
        self.depth += 1;
        let text = (self.depth <= MAX_DEPTH).then(|| self.print(expr, nul))??;
        self.depth -= 1;
        Some(format!("({text})"))
    }

    /// `None` for any form that is not listed here.
    fn print(&mut self, expr: &Expr<'_>, nul: Nul) -> Option<String> {
        let passed_on = if nul == Nul::Kept { nul } else { Nul::Matters };
        Some(match expr {
            Expr::Literal(Literal::Null) => "NULL".into(),
            Expr::Literal(Literal::Numeric(text) | Literal::String(text)) => (*text).into(),
            Expr::Literal(Literal::Blob(hex)) => format!("x'{hex}'"),
            Expr::Variable(number) => {
                let parameter = number.parse::<usize>().ok()?.checked_sub(1)?;
                self.inputs.push(Input { parameter, nul });
                format!("?{number}")
            }
            Expr::Parenthesized(inner) if inner.len() == 1 => self.operand(&inner[0], nul)?,
            Expr::Collate(inner, collation)
                if self.catalog.is_plain_collation(&name(collation)) =>
            {
                format!("{} COLLATE {collation}", self.operand(inner, nul)?)
            }
            Expr::Binary(left, operator, right) => {
                let nul = match operator {
                    Operator::Concat => passed_on,
                    Operator::Add | Operator::Subtract | Operator::Multiply => Nul::Ignored,
                    _ => Nul::Matters,
                };
                let (left, right) = (self.operand(left, nul)?, self.operand(right, nul)?);
                format!("{left} {} {right}", spelling(*operator))
            }
            Expr::Unary(operator, inner) => {
                let operator = match operator {
                    UnaryOperator::BitwiseNot => "~",
                    UnaryOperator::Negative => "-",
                    UnaryOperator::Not => "NOT",
                    UnaryOperator::Positive => "+",
                };
                format!("{operator} {}", self.operand(inner, Nul::Matters)?)
            }
            // In a type of several tokens, SQLite also reads the comments that the parser drops.
            Expr::Cast {
                expr,
                type_name: Some(Type { name, size: None }),
            } if name.chars().all(char::is_alphanumeric) => {
                let nul = match &*name.to_ascii_uppercase() {
                    "TEXT" => passed_on,
                    "INT" | "INTEGER" | "NUMERIC" | "REAL" => Nul::Ignored,
                    _ => Nul::Matters,
                };
                format!("CAST({} AS {name})", self.operand(expr, nul)?)
            }
            Expr::Case {
                base,
                when_then_pairs,
                else_expr,
            } => {
                let pairs = when_then_pairs
                    .iter()
                    .flat_map(|(when, then)| [("WHEN", when), ("THEN", then)]);
                let parts = (base.map(|it| ("", it)).into_iter())
                    .chain(pairs)
                    .chain(else_expr.map(|it| ("ELSE", it)));
                let parts = parts
                    .map(|(word, it)| Some(word.to_owned() + &self.operand(it, Nul::Matters)?));
                format!("CASE {} END", parts.collect::<Option<String>>()?)
            }
            Expr::FunctionCall {
                name: spelling,
                distinctness: None,
                args,
                order_by: None,
                filter_over: None,
            } => {
                let (function, args) = (name(spelling.0), args.unwrap_or_default());
                let is_among = |names: &[&str]| names.iter().any(|it| function.is(it));
                let nul = match () {
                    _ if !self.catalog.is_deterministic(&function, args.len()) => return None,
                    _ if is_among(&CHOOSE) || (is_among(&PASS_TEXT_ON) && args.len() == 1) => {
                        passed_on
                    }
                    _ if is_among(&STOP_AT_NUL) => Nul::Ignored,
                    _ => Nul::Matters,
                };
                let args: Option<Vec<_>> = args.iter().map(|it| self.operand(it, nul)).collect();
                format!("{}({})", spelling.0, args?.join(", "))
            }
            _ => return None,
        })
    }
}

fn spelling(operator: Operator) -> &'static str {
    match operator {
        Operator::Add => "+",
        Operator::And => "AND",
        Operator::ArrowRight => "->",
        Operator::ArrowRightShift => "->>",
        Operator::BitwiseAnd => "&",
        Operator::BitwiseOr => "|",
        Operator::Concat => "||",
        Operator::Divide => "/",
        Operator::Equals => "=",
        Operator::Greater => ">",
        Operator::GreaterEquals => ">=",
        Operator::Is => "IS",
        Operator::IsNot => "IS NOT",
        Operator::LeftShift => "<<",
        Operator::Less => "<",
        Operator::LessEquals => "<=",
        Operator::Modulus => "%",
        Operator::Multiply => "*",
        Operator::NotEquals => "<>",
        Operator::Or => "OR",
        Operator::RightShift => ">>",
        Operator::Subtract => "-",
    }
}
