//! Values as strings of bytes that sort as SQLite sorts the values, and intervals of them.
//!
//! NULL comes first, then numbers, texts and blobs. Where we cannot be sure of a constant's value or
//! of its place, it gets a span of places, and an interval is widened to hold whatever it may be.

use rusqlite::types::ValueRef;

use super::class::{BLUR, SMALLEST, as_number, plain_text};
use crate::change::Value;
use crate::sqlite::Affinity;

/// The first byte of a position.
const NULL: u8 = 0;
const NUMBER: u8 = 1;
const TEXT: u8 = 2;
const BLOB: u8 = 3;
const END: u8 = 4;

/// The ends of an interval keep only so many bytes of a long text or blob.
pub(super) const MAX_BYTES: usize = 200;

pub(super) type Position = Vec<u8>;

/// How texts are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Order {
    Binary,
    NoCase,
    /// All texts share one position. That is so for RTRIM, and in UTF-16.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
}

/// The least and the most that the position of a constant can be.
#[derive(Clone, Debug)]
pub(super) struct Span {
    least: Position,
    most: Position,
}

/// It holds `from`, and ends before `to`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Interval {
    pub from: Position,
    pub to: Position,
}

impl Order {
    /// `None` for a text that SQLite may compare as another.
    pub fn position(self, value: ValueRef<'_>) -> Option<Position> {
        Some(match value {
            ValueRef::Null => vec![NULL],
            ValueRef::Integer(whole) => {
                // Large integers share a real, and what is left over tells them apart.
                let rest = i128::from(whole) - (whole as f64) as i128;
                number(whole as f64, rest as i16)
            }
            ValueRef::Real(real) => number(real, 0),
            ValueRef::Text(text) => self.of_text(plain_text(text)?),
            ValueRef::Blob(blob) => [&[BLOB], blob].concat(),
        })
    }

    fn of_text(self, text: &str) -> Position {
        match self {
            Self::Binary => [&[TEXT], text.as_bytes()].concat(),
            Self::NoCase => Self::Binary.of_text(&text.to_ascii_lowercase()),
            Self::Unknown => vec![TEXT, 1],
        }
    }

    /// Of a value that SQLite has given us as it is.
    pub fn exact_span(self, value: ValueRef<'_>) -> Span {
        match (self.position(value), value) {
            (None, _) => Span::any_text(),
            (_, ValueRef::Text(_)) if self == Self::Unknown => Span::any_text(),
            (Some(position), _) => Span::at(position),
        }
    }

    /// Of a constant that is compared with a column of this affinity. A real may have lost its last
    /// digits, and a text with a NUL may go on in any way after it.
    pub fn span(self, constant: &Value, affinity: Affinity) -> Option<Span> {
        Some(match (constant, affinity) {
            (Value::Integer(whole), Affinity::Text) => self.exact_span((*whole.to_string()).into()),
            (Value::Real(_), Affinity::Text) => Span::any_text(),
            (&Value::Real(real), _) => Span::around(real),
            (Value::Text(whole), _) => {
                let start = whole.split(|&it| it == 0).next()?;
                let (text, has_nul) = (plain_text(start)?, start.len() < whole.len());
                let mut as_text = self.exact_span(text.into());
                if has_nul {
                    as_text.most.push(1);
                }
                match as_number(text).filter(|_| affinity.is_numeric()) {
                    // Only some versions of SQLite read a number that ends at a NUL.
                    Some(number) if has_nul => self.span(&number.into(), affinity)?.hull(as_text),
                    Some(number) => self.span(&number.into(), affinity)?,
                    None => as_text,
                }
            }
            (other, _) => self.exact_span(other.as_ref()),
        })
    }

    /// The texts that begin with `prefix`.
    pub fn texts_from(self, prefix: &str) -> Interval {
        let mut from = self.of_text(prefix);
        from.truncate(MAX_BYTES);
        Interval {
            to: past(&from),
            from,
        }
    }
}

fn number(real: f64, rest: i16) -> Position {
    // Adding zero turns -0.0 into 0.0.
    let bits = (real + 0.0).to_bits();
    let bits = if bits >> 63 == 0 {
        bits | 1 << 63
    } else {
        !bits
    };
    let rest = rest.cast_unsigned() ^ 1 << 15;
    [&[NUMBER][..], &bits.to_be_bytes(), &rest.to_be_bytes()].concat()
}

/// The very next position.
fn after(position: &[u8]) -> Position {
    [position, &[0]].concat()
}

/// The first position after all that begin with `prefix`.
fn past(prefix: &[u8]) -> Position {
    let last = prefix.iter().rposition(|&it| it < u8::MAX).unwrap_or(0);
    [&prefix[..last], &[prefix[last] + 1]].concat()
}

impl Span {
    fn at(mut position: Position) -> Self {
        let is_long = position.len() > MAX_BYTES;
        position.truncate(MAX_BYTES);
        Self {
            most: if is_long {
                past(&position)
            } else {
                position.clone()
            },
            least: position,
        }
    }

    fn any_text() -> Self {
        Self {
            least: vec![TEXT],
            most: vec![TEXT, u8::MAX],
        }
    }

    fn around(real: f64) -> Self {
        let real = real.clamp(f64::MIN, f64::MAX);
        let blur = (BLUR * real.abs()).max(SMALLEST);
        Self {
            least: number(real - blur, 0),
            most: number(real + blur, 0),
        }
    }

    pub fn hull(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
        }
    }

    pub fn is_null(&self) -> bool {
        self.most == [NULL]
    }

    /// The values that may compare so with the constant. No comparison with NULL is true.
    pub fn interval(&self, comparison: Comparison) -> Interval {
        let (from, to) = match comparison {
            _ if self.is_null() => (vec![NUMBER], vec![NUMBER]),
            Comparison::Less => (vec![NUMBER], self.most.clone()),
            Comparison::AtMost => (vec![NUMBER], after(&self.most)),
            Comparison::Equal => (self.least.clone(), after(&self.most)),
            Comparison::AtLeast => (self.least.clone(), vec![END]),
            Comparison::Greater => (after(&self.least), vec![END]),
        };
        Interval { from, to }
    }
}

impl Comparison {
    /// With its two sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Equal => Self::Equal,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
        }
    }

    pub fn with_ties(self) -> Self {
        match self {
            Self::Less => Self::AtMost,
            Self::Greater => Self::AtLeast,
            other => other,
        }
    }

    pub fn strict(self) -> Self {
        match self {
            Self::AtMost => Self::Less,
            Self::AtLeast => Self::Greater,
            other => other,
        }
    }
}

impl Interval {
    pub fn all() -> Self {
        Self {
            from: vec![NULL],
            to: vec![END],
        }
    }

    pub fn null() -> Self {
        Self {
            from: vec![NULL],
            to: vec![NUMBER],
        }
    }

    pub fn not_null() -> Self {
        Self {
            from: vec![NUMBER],
            to: vec![END],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.from >= self.to
    }

    /// Lower for an interval that is likely to tell more queries apart. Many can share one value, as
    /// pages do whose rows all tie in their first column.
    pub fn vagueness(&self) -> u8 {
        let is_point = matches!(self.to.strip_prefix(&self.from[..]), Some([0] | [1, 0]));
        let open_ends = u8::from(self.from[..] <= [NUMBER][..]) + u8::from(self.to == [END]);
        if is_point { 1 } else { 2 * open_ends }
    }

    pub fn holds(&self, position: &Position) -> bool {
        (&self.from..&self.to).contains(&position)
    }

    pub fn hull(self, other: Self) -> Self {
        Self {
            from: self.from.min(other.from),
            to: self.to.max(other.to),
        }
    }

    pub fn overlap(&self, other: &Self) -> Self {
        Self {
            from: (&self.from).max(&other.from).clone(),
            to: (&self.to).min(&other.to).clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use rusqlite::Connection;

    use super::*;

    const COMPARISONS: [(&str, Comparison); 5] = [
        ("<", Comparison::Less),
        ("<=", Comparison::AtMost),
        ("=", Comparison::Equal),
        (">=", Comparison::AtLeast),
        (">", Comparison::Greater),
    ];

    #[test]
    fn an_interval_holds_whatever_sqlite_finds_and_for_integers_no_more() {
        let values = "NULL; 0; -0.0; -1; 7; 7.0; 7.5; '7'; ' 7 '; '7.'; '1e1'; '10'; 'a'; 'A'; 'a '; '_'; 'é'; ''; \
            x''; x'61'; x'ff'; 9e999; -9e999; 1e-320; 9007199254740993; 9007199254740992.0; 9007199254740992; \
            9223372036854775807; 9223372036854775806; 9223372036854775808.0; -9223372036854775807; \
            printf('%.300c', 'z'); printf('%.300ca', 'z'); unhex(printf('%.600c', 'f'))";
        let conn = Connection::open_in_memory().unwrap();
        let script = format!(
            "CREATE TABLE t(any, text TEXT, number NUMERIC, real REAL, folded TEXT COLLATE NOCASE);
             WITH v(it) AS (VALUES ({})) INSERT INTO t SELECT it, it, it, it, it FROM v;",
            values.replace("; ", "), (")
        );
        conn.execute_batch(&script).unwrap();
        for (column, affinity, order) in [
            ("any", Affinity::Blob, Order::Binary),
            ("text", Affinity::Text, Order::Binary),
            ("text", Affinity::Text, Order::Unknown),
            ("number", Affinity::Numeric, Order::Binary),
            ("real", Affinity::Real, Order::Binary),
            ("folded", Affinity::Text, Order::NoCase),
        ] {
            for (operator, comparison) in COMPARISONS {
                let test = format!("l.{column} {operator} +r.any");
                let sql = format!("SELECT l.{column}, r.any, ({test}) IS TRUE FROM t l, t r");
                let mut statement = conn.prepare(&sql).unwrap();
                let mut rows = statement.raw_query();
                while let Some(row) = rows.next().unwrap() {
                    let (value, constant) = (row.get_ref_unwrap(0), row.get_ref_unwrap(1));
                    let span = order.span(&constant.into(), affinity).unwrap();
                    let is_held = span
                        .interval(comparison)
                        .holds(&order.position(value).unwrap());
                    let is_found: bool = row.get_unwrap(2);
                    let is_exact = order != Order::Unknown && constant.as_i64().is_ok();
                    assert!(
                        is_held == is_found || (is_held && !is_exact),
                        "{test}: {value:?}, {constant:?}"
                    );
                }
            }
        }
    }
}
