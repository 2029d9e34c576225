//! SQLite's values, as JSON and for people.

use rowwatch::rusqlite::types::{Value, ValueRef};

/// A number, `NULL`, a text in single quotes, or any other text as it stands. A number that would
/// lose its spelling, such as the code `007`, is a text.
pub fn from_argument(text: &str) -> Value {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let is_decimal = digits.split_once('.').is_some_and(|(whole, fraction)| {
        whole.parse::<u64>().is_ok_and(|it| it.to_string() == whole)
            && !fraction.is_empty()
            && fraction.bytes().all(|it| it.is_ascii_digit())
    });
    let quoted = text.strip_prefix('\'').and_then(|it| it.strip_suffix('\''));
    match (text.parse::<i64>(), text.parse(), quoted) {
        (Ok(integer), ..) if integer.to_string() == text => Value::Integer(integer),
        (_, Ok(real), _) if is_decimal => Value::Real(real),
        (.., Some(inner)) => Value::Text(inner.replace("''", "'")),
        _ if text == "NULL" => Value::Null,
        _ => Value::Text(text.to_owned()),
    }
}

pub fn json(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "null".to_owned(),
        // As SQLite's own JSON functions spell infinity.
        ValueRef::Real(f64::INFINITY) => "9e999".to_owned(),
        ValueRef::Real(f64::NEG_INFINITY) => "-9e999".to_owned(),
        ValueRef::Integer(_) | ValueRef::Real(_) => plain(value),
        ValueRef::Text(_) => quoted(&plain(value)),
        ValueRef::Blob(blob) => format!(r#"{{"$blob":"{}"}}"#, hex(blob)),
    }
}

pub fn json_object<'a>(members: impl Iterator<Item = (&'a str, ValueRef<'a>)>) -> String {
    let members = members.map(|(key, value)| format!("{}:{}", quoted(key), json(value)));
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

/// Text has no quotes, and is not yet safe for a terminal.
pub fn plain(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => format!("{real:?}"),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned(),
        ValueRef::Blob(blob) => format!("x'{}'", hex(blob)),
    }
}

pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}
