//! SQLite's values, as JSON and for people.

use rowwatch::rusqlite::types::ValueRef;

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
