//! The checks and limits for what programs store: JSON documents and names.

use serde::de::DeserializeOwned;
use serde::ser::Error as _;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::error::{Error, Result};

pub(crate) const MAX_BYTES: usize = 16 << 20;
/// Below serde_json's own limit of 128, with room for the envelopes that carry a payload.
const MAX_DEPTH: usize = 100;
pub(crate) const MAX_NAME_BYTES: usize = 1024;
const MAX_ERROR_BYTES: usize = 8192;

pub(crate) fn encode(what: &'static str, value: &(impl Serialize + ?Sized)) -> Result<String> {
    // A `RawValue` inside can bring any valid JSON.
    within_limits(what, serde_json::to_string(value)?)
}

/// Keeps the text as it is, but on one line.
pub(crate) fn accept(what: &'static str, text: &str) -> Result<String> {
    let text = within_limits(what, text.trim_start_matches('\u{feff}').trim().to_owned())?;
    match serde_json::from_str::<&RawValue>(&text) {
        Ok(_) => Ok(text),
        Err(error) => Err(explain(&text, error)),
    }
}

/// Names what other languages allow and JSON does not, where the parser says only what it expected.
pub(crate) fn explain(text: &str, error: serde_json::Error) -> Error {
    let mistake = error
        .is_syntax()
        .then(|| mistake_at(text, &error))
        .flatten();
    let place = format!("at line {} column {}", error.line(), error.column());
    match mistake {
        Some((what, remedy)) => {
            serde_json::Error::custom(format!("{what} {place}: {remedy}")).into()
        }
        None => error.into(),
    }
}

/// What is wrong at the place of the error, and what to do about it.
fn mistake_at(text: &str, error: &serde_json::Error) -> Option<(&'static str, &'static str)> {
    let lines_before = text
        .split_inclusive('\n')
        .take(error.line().checked_sub(1)?);
    let offset = lines_before.map(str::len).sum::<usize>() + error.column().checked_sub(1)?;
    let (before, rest) = text.split_at(text.floor_char_boundary(offset));
    let mut strings = Strings::default();
    if before
        .bytes()
        .fold(false, |_, it| strings.is_open_after(it))
    {
        return None;
    }
    // The parser goes as far into `nan` as it looks like `null`.
    let is_letter = |it: char| it.is_ascii_alphabetic();
    let before = before.trim_end_matches(is_letter);
    let word = text[before.len()..]
        .split(|it| !is_letter(it))
        .next()?
        .to_ascii_lowercase();
    let previous = before.trim_end().chars().next_back();
    let is_key = text[before.len() + word.len()..]
        .trim_start()
        .starts_with(':');
    Some(match (&*word, rest.chars().next()?) {
        ("", '/') if rest.starts_with("//") || rest.starts_with("/*") => {
            ("a comment", "JSON has none, so remove it")
        }
        ("", '`') if rest.starts_with("```") => {
            ("a fence of Markdown", "remove the lines with ```")
        }
        ("", '#') => ("a comment", "JSON has none, so remove it"),
        ("", ']' | '}') if previous == Some(',') => ("a trailing comma", "remove it"),
        ("", ',') if rest[1..].trim().is_empty() => ("a trailing comma", "remove it"),
        ("", '\'' | '‘' | '’' | '“' | '”') => (
            "a quote that is not \"",
            "JSON takes only straight double quotes",
        ),
        ("", _) => return None,
        _ if is_key => ("a key without quotes", "put it in double quotes"),
        ("nan", _) => ("NaN", "JSON has no such number, so write null or a string"),
        ("inf" | "infinity", _) => (
            "Infinity",
            "JSON has no such number, so write null or a string",
        ),
        ("true" | "false" | "null" | "none" | "undefined", _)
            if !text[before.len()..].starts_with(&word) || word == "undefined" =>
        {
            (
                "a word of another language",
                "JSON has true, false and null, in lower case",
            )
        }
        _ => return None,
    })
}

pub(crate) fn decode<T: DeserializeOwned>(text: &str) -> Result<T> {
    Ok(serde_json::from_str(text)?)
}

fn within_limits(what: &'static str, text: String) -> Result<String> {
    if text.len() > MAX_BYTES {
        return Err(Error::invalid(what, "over the limit of 16 MiB"));
    }
    let (mut depth, mut has_breaks, mut strings) = (0_usize, false, Strings::default());
    for byte in text.bytes() {
        let in_string = strings.is_open_after(byte);
        match byte {
            ..b' ' if in_string => {
                return Err(Error::invalid(
                    what,
                    "a string holds a raw control character",
                ));
            }
            _ if in_string => {}
            b'[' | b'{' if depth == MAX_DEPTH => {
                return Err(Error::invalid(what, "nested over the limit of 100 levels"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'\n' | b'\r' | b'\t' => has_breaks = true,
            _ => {}
        }
    }
    Ok(if has_breaks {
        text.replace(['\n', '\r', '\t'], " ")
    } else {
        text
    })
}

/// How many brackets are open after this line. No string goes on past a line's end, so one that
/// does ends the document.
pub(super) fn open_brackets(mut open: usize, line: &str) -> usize {
    let mut strings = Strings::default();
    for byte in line.bytes() {
        match (strings.is_open_after(byte), byte) {
            (false, b'[' | b'{') => open += 1,
            (false, b']' | b'}') => open = open.saturating_sub(1),
            _ => {}
        }
    }
    if strings.is_open { 0 } else { open }
}

/// Follows where the strings of a JSON text begin and end.
#[derive(Default)]
struct Strings {
    is_open: bool,
    is_escaped: bool,
}

impl Strings {
    fn is_open_after(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' => self.is_escaped = true,
            b'"' => self.is_open = !self.is_open,
            _ => {}
        }
        self.is_open
    }
}

pub(crate) fn check_name(what: &'static str, name: &str) -> Result<()> {
    match name.is_empty() {
        true => Err(Error::invalid(what, "must not be empty")),
        false => check_key(what, name),
    }
}

pub(crate) fn check_key(what: &'static str, key: &str) -> Result<()> {
    if key.len() > MAX_NAME_BYTES {
        return Err(Error::invalid(what, "over the limit of 1,024 bytes"));
    }
    // Refused in SQLite too, so that any store can move.
    if key.contains('\0') {
        return Err(Error::invalid(
            what,
            "holds a NUL, which PostgreSQL cannot store",
        ));
    }
    Ok(())
}

/// An error and its causes, as text that either back end can store.
pub(crate) fn describe(error: &dyn std::error::Error) -> String {
    let mut text = crate::error::with_causes(error);
    text.truncate(text.floor_char_boundary(MAX_ERROR_BYTES));
    text.replace('\0', "\u{fffd}")
}

/// Stored JSON, which serializes as itself.
pub(crate) struct Raw<'a>(pub &'a str);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let raw: &RawValue = serde_json::from_str(self.0).map_err(S::Error::custom)?;
        raw.serialize(to)
    }
}
