//! The texts that a pattern of LIKE or GLOB can match.

use super::class::plain_text;
use super::constant::{Constant, Execution};
use super::order::{Comparison, Interval, Order};
use crate::change::Value;

#[derive(Clone, Debug)]
pub(super) struct Pattern {
    pub text: Constant,
    pub escape: Option<Constant>,
    pub is_glob: bool,
}

impl Pattern {
    /// LIKE is taken to ignore case, which also covers `PRAGMA case_sensitive_like`.
    pub fn order(&self) -> Order {
        if self.is_glob {
            Order::Binary
        } else {
            Order::NoCase
        }
    }

    /// `None` if the pattern begins with a wildcard, or is not known for certain.
    pub fn interval(&self, execution: Execution<'_>) -> Option<Interval> {
        self.intervals(execution)?
            .into_iter()
            .reduce(Interval::hull)
    }

    /// One for each of the pattern's [possible values](Constant::possible_values).
    pub fn intervals(&self, execution: Execution<'_>) -> Option<Vec<Interval>> {
        let escape = match &self.escape {
            Some(escape) => Some(as_text(&escape.value(execution)?)?.chars().next()?),
            None => None,
        };
        let patterns = self.text.possible_values(execution)?;
        let interval = |pattern: &Value| match pattern {
            Value::Null => Some(Interval::null().overlap(&Interval::not_null())),
            _ => self.matched_by(&as_text(pattern)?, escape),
        };
        patterns.iter().map(interval).collect()
    }

    fn matched_by(&self, pattern: &str, escape: Option<char>) -> Option<Interval> {
        let wildcards = if self.is_glob { "*?[" } else { "%_" };
        let (mut prefix, mut rest) = (String::new(), pattern.chars());
        while let Some(next) = rest.next() {
            if Some(next) == escape {
                prefix.extend(rest.next());
            } else if wildcards.contains(next) {
                return (!prefix.is_empty()).then(|| self.order().texts_from(&prefix));
            } else {
                prefix.push(next);
            }
        }
        Some(
            self.order()
                .exact_span((*prefix).into())
                .interval(Comparison::Equal),
        )
    }
}

/// A pattern ends at its first NUL.
fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::Text(text) => Some(plain_text(text.split(|&it| it == 0).next()?)?.to_owned()),
        Value::Integer(whole) => Some(whole.to_string()),
        _ => None,
    }
}
