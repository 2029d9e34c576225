//! Expressions whose value is the same for every row.

use rusqlite::Connection;
use sqlite3_parser::ast::{Expr, Literal, Operator};

use super::catalog::{Catalog, name};
use crate::change::Value;

const MAX_DEPTH: usize = 32;

/// These keep a NUL and what follows it.
const PASS_TEXT_ON: [&str; 7] = [
    "coalesce", "ifnull", "lower", "ltrim", "rtrim", "trim", "upper",
];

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
    may_be_text: bool,
}

/// What becomes of a text with a NUL in it, of which only the start is known to us.
#[derive(Clone, Copy, PartialEq)]
enum Nul {
    /// It reaches the key. A row that equals the key has a NUL too, and so meets every key.
    Kept,
    Ignored,
    /// It may change the key in any way.
    Matters,
}

impl Constant {
    pub fn of(expr: &Expr<'_>, conn: &Connection, catalog: &Catalog) -> Option<Self> {
        let mut inputs = Vec::new();
        inspect(expr, Nul::Kept, 0, catalog, &mut inputs)?;
        if let (Expr::Variable(_), [input]) = (expr, &inputs[..]) {
            return Some(Self::Parameter(input.parameter));
        }
        let (select, is_known) = (format!("SELECT {expr}"), inputs.is_empty());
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
        for input in inputs {
            let value = match bound.get(input.parameter)? {
                // Its last digits are lost.
                Value::Real(_) => return None,
                Value::Text(_) if !input.may_be_text => return None,
                value => value.to_bindable()?,
            };
            statement
                .raw_bind_parameter(input.parameter + 1, value)
                .ok()?;
        }
        let mut rows = statement.raw_query();
        Some(rows.next().ok()??.get_ref(0).ok()?.into())
    }
}

/// Collects the parameters of a constant expression, or gives `None` for any other.
fn inspect(
    expr: &Expr<'_>,
    nul: Nul,
    depth: usize,
    catalog: &Catalog,
    inputs: &mut Vec<Input>,
) -> Option<()> {
    let passed_on = if nul == Nul::Kept { nul } else { Nul::Matters };
    let (operands, nul): (Vec<&Expr<'_>>, _) = match expr {
        _ if depth > MAX_DEPTH => return None,
        Expr::Literal(Literal::CurrentDate | Literal::CurrentTime | Literal::CurrentTimestamp) => {
            return None;
        }
        Expr::Literal(_) => return Some(()),
        Expr::Variable(number) => {
            inputs.push(Input {
                parameter: number.parse::<usize>().ok()?.checked_sub(1)?,
                may_be_text: nul != Nul::Matters,
            });
            return Some(());
        }
        Expr::Parenthesized(inner) if inner.len() == 1 => (vec![&inner[0]], nul),
        Expr::Collate(inner, collation) if catalog.is_plain_collation(&name(collation)) => {
            (vec![inner], nul)
        }
        Expr::Binary(left, Operator::Concat, right) => (vec![left, right], passed_on),
        Expr::Binary(left, Operator::Add | Operator::Subtract | Operator::Multiply, right) => {
            (vec![left, right], Nul::Ignored)
        }
        Expr::Binary(left, _, right) => (vec![left, right], Nul::Matters),
        Expr::Unary(_, inner) => (vec![inner], Nul::Matters),
        Expr::Cast { expr, type_name } => match &*type_name.as_ref()?.name.to_ascii_uppercase() {
            "TEXT" => (vec![expr], passed_on),
            "INT" | "INTEGER" | "NUMERIC" | "REAL" => (vec![expr], Nul::Ignored),
            _ => (vec![expr], Nul::Matters),
        },
        Expr::Case {
            base,
            when_then_pairs,
            else_expr,
        } => {
            let pairs = when_then_pairs.iter().flat_map(|(when, then)| [when, then]);
            (pairs.chain(*base).chain(*else_expr).collect(), Nul::Matters)
        }
        Expr::FunctionCall {
            name: function,
            args,
            filter_over: None,
            ..
        } => {
            let (function, args) = (name(function.0), args.unwrap_or_default());
            let is_among = |names: &[&str]| names.iter().any(|it| function.is(it));
            let nul = match () {
                _ if !catalog.is_deterministic(&function, args.len()) => return None,
                _ if is_among(&PASS_TEXT_ON) => passed_on,
                _ if is_among(&STOP_AT_NUL) => Nul::Ignored,
                _ => Nul::Matters,
            };
            (args.iter().collect(), nul)
        }
        _ => return None,
    };
    (operands.into_iter()).try_for_each(|it| inspect(it, nul, depth + 1, catalog, inputs))
}
