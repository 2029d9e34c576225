//! Writes the expressions that we know as SQL: constants, and formulas over a row's columns.
//!
//! The parser's own printer can change an expression's meaning. Here each operand has parentheses.

use sqlite3_parser::ast::{Expr, Literal, Operator, Type, UnaryOperator};

use super::catalog::{Catalog, name};
use super::subject::SLOT;
use crate::change::Name;

const MAX_DEPTH: usize = 32;

/// With one argument, these keep a NUL and what follows it.
const PASS_TEXT_ON: [&str; 5] = ["lower", "ltrim", "rtrim", "trim", "upper"];

/// These give one of their arguments as it is.
const CHOOSE: [&str; 2] = ["coalesce", "ifnull"];

/// These ignore a NUL and what follows it.
const STOP_AT_NUL: [&str; 6] = ["abs", "format", "length", "printf", "substr", "substring"];

/// These see more of a column than its value: its collation, its affinity or its place.
const SEE_COLUMNS: [&str; 7] = [
    "likelihood",
    "likely",
    "max",
    "min",
    "nullif",
    "sqlite_offset",
    "unlikely",
];

/// The functions of date and time, each with the place of the time among its arguments.
const READ_TIMES: [(&str, usize); 6] = [
    ("date", 0),
    ("datetime", 0),
    ("julianday", 0),
    ("strftime", 1),
    ("time", 0),
    ("unixepoch", 0),
];

#[derive(Clone, Debug)]
pub(super) struct Input {
    pub parameter: usize,
    pub nul: Nul,
}

/// What becomes of a text with a NUL in it, of which only the start is known to us.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Nul {
    /// It reaches the key. A row with an equal text has a NUL too, and so meets every key.
    Kept,
    Ignored,
    /// It may change the key in any way.
    Matters,
}

/// An expression's SQL, and what it is made of.
#[derive(Default)]
pub(super) struct Printed<'e> {
    pub sql: String,
    pub inputs: Vec<Input>,
    /// The name in each slot of a formula.
    pub columns: Vec<&'e Expr<'e>>,
    pub has_cast: bool,
    pub has_collation: bool,
    pub reads_times: bool,
}

struct Printer<'a, 'e> {
    catalog: &'a Catalog,
    is_formula: bool,
    printed: Printed<'e>,
    depth: usize,
}

impl<'e> Printed<'e> {
    /// `nul` tells what becomes of a NUL in the constant's own value.
    pub fn constant(expr: &'e Expr<'e>, nul: Nul, catalog: &Catalog) -> Option<Self> {
        Self::of(expr, nul, false, catalog)
    }

    /// A formula has no parameters, and gives the same result when values are bound in place of its
    /// columns. So it compares nothing, since that takes the columns' affinities and collations.
    pub fn formula(expr: &'e Expr<'e>, catalog: &Catalog) -> Option<Self> {
        Self::of(expr, Nul::Matters, true, catalog)
            .filter(|it| it.inputs.is_empty() && !it.has_collation)
    }

    fn of(expr: &'e Expr<'e>, nul: Nul, is_formula: bool, catalog: &Catalog) -> Option<Self> {
        let mut printer = Printer {
            catalog,
            is_formula,
            printed: Self::default(),
            depth: 0,
        };
        let sql = printer.print(expr, nul)?;
        Some(Self {
            sql,
            ..printer.printed
        })
    }
}

impl<'e> Printer<'_, 'e> {
    fn operand(&mut self, expr: &'e Expr<'e>, nul: Nul) -> Option<String> {
        self.depth += 1;
        let text = (self.depth <= MAX_DEPTH).then(|| self.print(expr, nul))??;
        self.depth -= 1;
        Some(format!("({text})"))
    }

    /// `None` for any form that is not listed here.
    fn print(&mut self, expr: &'e Expr<'e>, nul: Nul) -> Option<String> {
        let passed_on = if nul == Nul::Kept { nul } else { Nul::Matters };
        Some(match expr {
            Expr::Literal(Literal::Null) => "NULL".into(),
            Expr::Literal(Literal::Numeric(text) | Literal::String(text)) => (*text).into(),
            Expr::Literal(Literal::Blob(hex)) => format!("x'{hex}'"),
            Expr::Variable(number) => {
                let parameter = number.parse::<usize>().ok()?.checked_sub(1)?;
                self.printed.inputs.push(Input { parameter, nul });
                format!("?{number}")
            }
            _ if self.is_formula && is_name(expr) => {
                self.printed.columns.push(expr);
                SLOT.into()
            }
            Expr::Binary(_, operator, _) if self.is_formula && compares(*operator) => return None,
            Expr::Case { base: Some(_), .. } if self.is_formula => return None,
            Expr::Parenthesized(inner) if inner.len() == 1 => self.operand(&inner[0], nul)?,
            Expr::Collate(inner, collation)
                if self.catalog.is_plain_collation(&name(collation)) =>
            {
                self.printed.has_collation = true;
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
                self.printed.has_cast = true;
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
                    _ if self.is_formula && is_among(&SEE_COLUMNS) => return None,
                    _ if self.is_formula && self.reads_time_from_column(&function, args) => {
                        self.printed.reads_times = true;
                        Nul::Matters
                    }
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

    /// Such a call reads the clock only if the column tells it to.
    fn reads_time_from_column(&self, function: &Name, arguments: &[Expr<'_>]) -> bool {
        let time = READ_TIMES.iter().find(|it| function.is(it.0));
        let time = time.and_then(|it| arguments.get(it.1));
        time.is_some_and(is_name) && self.catalog.is_built_in(function, arguments.len())
    }
}

fn is_name(expr: &Expr<'_>) -> bool {
    matches!(
        expr,
        Expr::Id(_) | Expr::Name(_) | Expr::Qualified(..) | Expr::DoublyQualified(..)
    )
}

fn compares(operator: Operator) -> bool {
    use Operator::{Equals, Greater, GreaterEquals, Is, IsNot, Less, LessEquals, NotEquals};
    matches!(
        operator,
        Equals | Greater | GreaterEquals | Is | IsNot | Less | LessEquals | NotEquals
    )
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
