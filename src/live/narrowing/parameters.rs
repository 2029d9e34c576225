//! The values that were bound to a statement.
//!
//! SQLite gives them only as text: the statement with a literal in place of each parameter.

use std::ops::Range;

use crate::change::Value;
use crate::sqlite::{Token, Tokens};

/// A statement's text, and where each mention of a parameter stands in it.
pub(super) struct Parameters {
    sql: Box<str>,
    mentions: Vec<Range<usize>>,
}

impl Parameters {
    pub fn of(sql: &str) -> Self {
        let (mut tokens, mut mentions) = (Tokens(sql.as_bytes()), Vec::new());
        while let Some(token) = tokens.next() {
            let end = sql.len() - tokens.0.len();
            match token {
                Token::Symbol(b'?') => {
                    let digits = tokens.0.iter().take_while(|it| it.is_ascii_digit());
                    mentions.push(end - 1..end + digits.count());
                }
                Token::Symbol(sigil @ (b':' | b'@' | b'#' | b'$')) => {
                    mentions.extend(sql[..end].rfind(char::from(sigil)).map(|start| start..end));
                }
                _ => {}
            }
        }
        let sql = sql.into();
        Self { sql, mentions }
    }

    /// The statement with `?1` for the first mention, `?2` for the second, and so on.
    pub fn numbered(&self) -> String {
        let mut pieces = self.pieces();
        let first = pieces.next().unwrap_or_default().to_owned();
        (pieces.zip(1..)).fold(first, |sql, (piece, number)| {
            sql + &format!("?{number} ") + piece
        })
    }

    /// The places among the statement's values of the mentions in a part of its numbered text.
    pub fn numbers(&self) -> Vec<usize> {
        let number = |it: &Range<usize>| {
            self.sql[it.start + 1..it.end]
                .parse::<usize>()
                .ok()?
                .checked_sub(1)
        };
        self.mentions.iter().filter_map(number).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.mentions.is_empty()
    }

    /// One value for each mention. A real has only 15 digits, and a text ends at its first NUL.
    pub fn values(&self, expanded: &str) -> Option<Vec<Value>> {
        let mut pieces = self.pieces();
        let mut rest = expanded.strip_prefix(pieces.next()?)?;
        let mut values = Vec::with_capacity(self.mentions.len());
        for piece in pieces {
            let (value, length) = literal(rest)?;
            rest = rest[length..].strip_prefix(piece)?;
            values.push(value);
        }
        rest.is_empty().then_some(values)
    }

    /// The text around and between the mentions.
    fn pieces(&self) -> impl Iterator<Item = &str> {
        let starts = [0].into_iter().chain(self.mentions.iter().map(|it| it.end));
        let ends = self.mentions.iter().map(|it| it.start);
        (starts.zip(ends.chain([self.sql.len()]))).map(|(start, end)| &self.sql[start..end])
    }
}

/// The literal at the start of `text`, and its length.
fn literal(text: &str) -> Option<(Value, usize)> {
    if text.starts_with("NULL") {
        return Some((Value::Null, 4));
    }
    if let Some((hex, _)) = text.strip_prefix("x'").and_then(|it| it.split_once('\'')) {
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        let bytes = (0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?;
        return Some((Value::Blob(bytes), hex.len() + 3));
    }
    if text.starts_with('\'') {
        let mut tokens = Tokens(text.as_bytes());
        let inner = tokens.next()?.name()?;
        return Some((
            Value::Text(inner.as_bytes().into()),
            text.len() - tokens.0.len(),
        ));
    }
    let number = text
        .split(|it| !matches!(it, '0'..='9' | '-' | '+' | '.' | 'e'))
        .next()?;
    // An operator may follow with no space between.
    let is_operator = |&(at, _): &(usize, _)| at > 0 && !number[..at].ends_with('e');
    let end = number.match_indices(['-', '+']).find(is_operator);
    let number = &number[..end.map_or(number.len(), |(at, _)| at)];
    let value = number.parse().map(Value::Integer);
    Some((
        value.or_else(|_| number.parse().map(Value::Real)).ok()?,
        number.len(),
    ))
}

#[cfg(test)]
mod tests {
    use rusqlite::{Connection, params};

    use super::*;

    #[test]
    fn each_mention_gets_the_value_that_sqlite_shows() {
        let sql = "SELECT ?, '?' /* ? */, :a, ?3-?4, @b||:a, $c, ?7 -- :d";
        let conn = Connection::open_in_memory().unwrap();
        let mut statement = conn.prepare(sql).unwrap();
        let values = params![None::<i64>, "it's", -1, 2.5e-30, [0u8, 255], "", i64::MIN];
        statement.exists(values).unwrap();

        let parameters = Parameters::of(sql);
        let text = |it: &str| Value::Text(it.as_bytes().into());
        let expected = [
            Value::Null,
            text("it's"),
            Value::Integer(-1),
            Value::Real(2.5e-30),
            Value::Blob([0, 255].into()),
            text("it's"),
            text(""),
            Value::Integer(i64::MIN),
        ];
        assert_eq!(
            parameters
                .values(&statement.expanded_sql().unwrap())
                .unwrap(),
            expected
        );
        assert_eq!(
            parameters.numbered(),
            "SELECT ?1 , '?' /* ? */, ?2 , ?3 -?4 , ?5 ||?6 , ?7 , ?8  -- :d"
        );
        assert_eq!(parameters.values(&format!("-- {sql}")), None);
    }
}
