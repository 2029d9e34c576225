//! The values of rows, constants and parameters. They are few, so that they meet often.

use fastrand::Rng;
use rowwatch::rusqlite::types::Value;

/// Equal or not by affinity and collation.
const USUAL: [&str; 20] = [
    "0", "1", "1", "1", "2", "2", "3", "NULL", "'1'", "'02'", "2.0", "'a'", "'A'", "'a '", "x'61'",
    "'ab'", "'B'", "'a%'", "-1", "2.5",
];

/// SQLite changes these on some way in or out. The blobs are no valid text in some encoding.
const ODD: [&str; 16] = [
    "char(65279, 97)",
    "'\u{feff}1'",
    "char(65534, 97)",
    "char(65535)",
    "char(49, 0)",
    "char(97, 0, 98)",
    "'é'",
    "CAST(x'd8d8' AS TEXT)",
    "CAST(x'd9d9' AS TEXT)",
    "CAST(x'd8d86161' AS TEXT)",
    "0.1 + 0.2",
    "9e999",
    "0.3",
    "'Ā'",
    "'a' || char(9)",
    "9007199254740993",
];

/// SQLite does not show most of these as they were bound.
const ODD_BOUND: [&str; 11] = [
    "1\0",
    "2\0a",
    "a\0b",
    "\0",
    "\u{feff}a",
    "\u{feff}1",
    "\u{fffe}a",
    "\u{ffff}",
    "\u{fffd}",
    "é",
    "' ?",
];

pub fn literal(rng: &mut Rng) -> &'static str {
    let all = if rng.u8(..12) == 0 { &ODD[..] } else { &USUAL };
    all[rng.usize(..all.len())]
}

pub fn bound(rng: &mut Rng) -> Value {
    match rng.u8(..20) {
        0..7 => Value::Integer(rng.i64(0..4)),
        7..11 => Value::Text(["1", "a", "a", "", "B", "a%", "A*"][rng.usize(..7)].into()),
        11 => Value::Null,
        12..14 => {
            Value::Real([2.0, 0.1 + 0.2, 2.0 + 4.0 * f64::EPSILON, f64::INFINITY][rng.usize(..4)])
        }
        14 => Value::Blob(b"a".into()),
        _ => Value::Text(ODD_BOUND[rng.usize(..ODD_BOUND.len())].into()),
    }
}
