//! Payload predicates. They work on JSON text, since a `Value` would round big integers.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::error::Result;
use crate::store::json::Raw;

/// Ordered, so that equal patterns serialize alike.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pattern {
    Object(BTreeMap<String, Pattern>),
    Array(BTreeSet<Pattern>),
    Text(String),
    /// A number, `true`, `false` or `null`, as it was written.
    Literal(String),
}

type Members<'a> = BTreeMap<String, &'a RawValue>;

impl Pattern {
    /// The depth of `json` has been checked.
    pub fn parse(json: &str) -> Result<Self> {
        Ok(match json.as_bytes().first() {
            Some(b'{') => {
                let members = serde_json::from_str::<Members<'_>>(json)?.into_iter();
                let members = members.map(|(name, value)| Ok((name, Self::parse(value.get())?)));
                Self::Object(members.collect::<Result<_>>()?)
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(json)?;
                Self::Array(
                    items
                        .iter()
                        .map(|it| Self::parse(it.get()))
                        .collect::<Result<_>>()?,
                )
            }
            Some(b'"') => Self::Text(serde_json::from_str(json)?),
            _ => Self::Literal(json.to_owned()),
        })
    }

    pub fn is_subset_of(&self, json: &str) -> bool {
        match self {
            Self::Object(wanted) => {
                serde_json::from_str::<Members<'_>>(json).is_ok_and(|members| {
                    let has = |(name, pattern): (_, &Self)| {
                        members
                            .get(name)
                            .is_some_and(|it| pattern.is_subset_of(it.get()))
                    };
                    wanted.iter().all(has)
                })
            }
            Self::Array(wanted) => {
                serde_json::from_str::<Vec<&RawValue>>(json).is_ok_and(|items| {
                    wanted
                        .iter()
                        .all(|pattern| items.iter().any(|it| pattern.is_subset_of(it.get())))
                })
            }
            Self::Text(wanted) => {
                serde_json::from_str::<String>(json).is_ok_and(|it| it == *wanted)
            }
            Self::Literal(wanted) => wanted == json || are_equal_numbers(wanted, json),
        }
    }
}

/// For numbers that are written differently. Two integers then differ, however big.
fn are_equal_numbers(a: &str, b: &str) -> bool {
    let is_float = |text: &str| text.contains(['.', 'e', 'E']) || text == "-0";
    (is_float(a) || is_float(b))
        && matches!((a.parse::<f64>(), b.parse::<f64>()), (Ok(a), Ok(b)) if a == b)
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Object(members) => members.serialize(to),
            Self::Array(items) => items.serialize(to),
            Self::Text(text) => text.serialize(to),
            Self::Literal(literal) => Raw(literal).serialize(to),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_what_holds_it() {
        for (pattern, payload, expected) in [
            (r#"{}"#, r#"{"a":1}"#, true),
            (r#"{}"#, "[]", false),
            (
                r#"{"a":{"b":1}}"#,
                r#"{ "c":0, "a" : {"d":2, "b": 1 } }"#,
                true,
            ),
            (r#"{"a":null}"#, "{}", false),
            (r#"{"é":"/"}"#, r#"{"\u00e9":"\/"}"#, true),
            ("[3,1]", "[1,2,3]", true),
            ("[1,4]", "[1,2,3]", false),
            (
                r#"[{"a":1},{"b":[2]}]"#,
                r#"[{"b":[1,2],"a":0},{"a":1}]"#,
                true,
            ),
            ("1", "[1]", false),
            ("1", r#""1""#, false),
            ("100", "1.0e2", true),
            ("0.1", "0.100000000000000006", true),
            ("true", "false", false),
            ("18446744073709551617", "18446744073709551616", false),
        ] {
            let matches = Pattern::parse(pattern).unwrap().is_subset_of(payload);
            assert_eq!(matches, expected, "{pattern} in {payload}");
        }
    }
}
