//! Hashes under which values meet whenever SQLite could call them equal.
//!
//! Whether `'7'` equals `7`, or `'A'` equals `'a'`, depends on affinities and collations. Here they
//! always meet, which costs a needless run at worst, and holds along any chain of equalities.

use std::hash::{DefaultHasher, Hash, Hasher};

use rusqlite::types::ValueRef;

/// How far a number may be off, relative to its size, after SQLite has printed it with 15 digits.
pub(super) const BLUR: f64 = 1e-13;

/// Numbers of this size could be any of several integers, once they are blurred.
const AMBIGUOUS: std::ops::Range<f64> = 1e12..1e19;

pub(super) const SMALLEST: f64 = 1e-280;
const LARGEST: f64 = 1e300;

/// The low bits of a fraction that are left out of its class.
const IGNORED_BITS: u32 = 16;

const SPACES: [char; 6] = [' ', '\t', '\n', '\x0b', '\x0c', '\r'];

#[derive(Hash)]
enum Class<'a> {
    Null,
    Whole(i64),
    Fraction(u64),
    Text(&'a str),
    Blob(&'a [u8]),
}

/// Equal values share at least one of their classes. `None` for a value that could equal anything.
pub(super) fn classes(value: ValueRef<'_>) -> Option<Vec<u64>> {
    match value {
        ValueRef::Null => Some(vec![hash(Class::Null)]),
        ValueRef::Integer(whole) => Some(vec![hash(Class::Whole(whole))]),
        ValueRef::Real(real) => of_real(real),
        ValueRef::Blob(blob) => Some(vec![hash(Class::Blob(blob))]),
        ValueRef::Text(text) => of_text(plain_text(text)?),
    }
}

/// `None` for a text that SQLite may show or compare as another. It shows a bound text only up to a
/// NUL, and acts on a byte order mark in UTF-16. What is not valid changes with the encoding.
pub(super) fn plain_text(text: &[u8]) -> Option<&str> {
    let odd = ['\0', '\u{feff}', '\u{fffd}', '\u{fffe}', '\u{ffff}'];
    str::from_utf8(text).ok().filter(|it| !it.contains(odd))
}

/// The keys of tuples: one for each way to choose a class from each part.
pub(super) fn combine<T: AsRef<[u64]>>(parts: impl IntoIterator<Item = T>) -> Vec<u64> {
    parts.into_iter().fold(vec![0], |keys, part| {
        let extend = |key: u64| part.as_ref().iter().map(move |class| hash((key, class)));
        keys.into_iter().flat_map(extend).collect()
    })
}

/// The number that a numeric column would make of a text.
pub(super) fn as_number(text: &str) -> Option<ValueRef<'static>> {
    let bare = text.trim_matches(SPACES);
    // Rust also reads "inf" and "nan".
    let is_numeral = |byte| matches!(byte, b'0'..=b'9' | b'+' | b'-' | b'.' | b'e' | b'E');
    let whole = bare.parse().map(ValueRef::Integer);
    let number = whole.or_else(|_| bare.parse().map(ValueRef::Real));
    number.ok().filter(|_| bare.bytes().all(is_numeral))
}

fn of_text(text: &str) -> Option<Vec<u64>> {
    match as_number(text) {
        Some(number) => classes(number),
        None => Some(vec![hash(Class::Text(
            &text.trim_matches(SPACES).to_ascii_lowercase(),
        ))]),
    }
}

/// A number near the border between two classes is in both.
fn of_real(real: f64) -> Option<Vec<u64>> {
    let size = real.abs();
    if AMBIGUOUS.contains(&size) || !(..LARGEST).contains(&size) {
        return None;
    }
    let (blur, distance) = (BLUR * size.max(SMALLEST), (real - real.round()).abs());
    let is_huge = size >= AMBIGUOUS.end;
    let mut classes = Vec::new();
    if !is_huge && distance <= blur * 2.0 {
        classes.push(hash(Class::Whole(real.round() as i64)));
    }
    if is_huge || distance > blur {
        let ends = [real - blur, real + blur];
        classes.extend(ends.map(|it| hash(Class::Fraction(it.to_bits() >> IGNORED_BITS))));
    }
    classes.dedup();
    Some(classes)
}

pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use rusqlite::Connection;

    use super::*;

    fn meet(a: ValueRef<'_>, b: ValueRef<'_>) -> bool {
        (classes(a).zip(classes(b))).is_none_or(|(a, b)| a.iter().any(|it| b.contains(it)))
    }

    #[test]
    fn whatever_sqlite_calls_equal_meets() {
        let conn = Connection::open_in_memory().unwrap();
        let values = "7, 7.0, '7', '07', ' 7 ', '7.', '+7', '0.7e1', 'a', 'A', 'a ', x'61', 0, -0.0, '-0', \
             0.1, '0.1', '.1', 0.1 + 0.2, '0.3', 2.9999999999999996, '3.0', 1e-320, '1e-320', 1e15, \
             1000000000000000, '1e15', 9223372036854775807, '9223372036854775808', 1e25, '1e25', 9e999, 'Inf', ''";
        let script = format!(
            "CREATE TABLE t(any, text TEXT, number NUMERIC, real REAL);
             WITH v(it) AS (VALUES ({})) INSERT INTO t SELECT it, it, it, it FROM v;",
            values.replace(", ", "), (")
        );
        conn.execute_batch(&script).unwrap();
        let (operands, mut pairs) = (["any", "text", "number", "real"], 0);
        for (a, b) in operands.iter().flat_map(|a| operands.map(|b| (a, b))) {
            let sql = format!(
                "SELECT l.{a}, r.{b} FROM t l, t r WHERE l.{a} = r.{b} OR l.{a} = +r.{b} \
                 OR l.{a} = r.{b} COLLATE NOCASE OR l.{a} = r.{b} COLLATE RTRIM"
            );
            let mut statement = conn.prepare(&sql).unwrap();
            let mut rows = statement.raw_query();
            while let Some(row) = rows.next().unwrap() {
                let (a, b) = (row.get_ref_unwrap(0), row.get_ref_unwrap(1));
                assert!(meet(a, b), "{a:?} and {b:?}");
                pairs += 1;
            }
        }
        assert!(pairs > 1000, "{pairs}");
    }

    #[test]
    fn a_number_meets_what_is_left_of_it_after_printing() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let borders = [
                f64::from_bits(rng.u64(..) << IGNORED_BITS),
                rng.i32(..).into(),
            ];
            let real = f64::from_bits(borders[rng.usize(..2)].to_bits().wrapping_sub(rng.u64(..3)));
            let printed = format!("{real:.14e}");
            assert!(
                meet(ValueRef::Real(real), printed.as_str().into()),
                "{real}"
            );
        }
    }

    #[test]
    fn neighbours_stay_apart() {
        let big = 1 << 62;
        assert!(!meet(ValueRef::Integer(big), ValueRef::Integer(big + 1)));
        assert!(!meet(ValueRef::Real(1e9), ValueRef::Real(1e9 + 1.0)));
        assert!(!meet(ValueRef::Real(0.5), ValueRef::Real(0.500001)));
        assert!(!meet("inf".into(), "nan".into()));
        assert!(!meet("a".into(), ValueRef::Blob(b"a")));
    }
}
