//! The kind of value that a column prefers.

use super::listing::Definition;
use super::tokens::{Token, Tokens};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Affinity {
    Blob,
    Text,
    Numeric,
    Real,
}

impl Affinity {
    /// By SQLite's rules for a declared type. Integer affinity differs from numeric only in a CAST.
    pub fn of(declared_type: &str, table: &Definition) -> Self {
        let declared = declared_type.to_ascii_uppercase();
        let has_any = |parts: &[&str]| parts.iter().any(|it| declared.contains(it));
        let is_strict = || {
            let tokens: Vec<_> = Tokens(table.sql.as_bytes()).collect();
            let mut options = tokens
                .iter()
                .rev()
                .take_while(|&&it| it != Token::Symbol(b')'));
            options.any(|it| it.is("STRICT"))
        };
        if has_any(&["INT"]) {
            Self::Numeric
        } else if has_any(&["CHAR", "CLOB", "TEXT"]) {
            Self::Text
        } else if has_any(&["BLOB"]) || declared.is_empty() || (declared == "ANY" && is_strict()) {
            Self::Blob
        } else if has_any(&["REAL", "FLOA", "DOUB"]) {
            Self::Real
        } else {
            Self::Numeric
        }
    }

    pub fn as_type(self) -> &'static str {
        match self {
            Self::Blob => "BLOB",
            Self::Text => "TEXT",
            Self::Numeric => "NUMERIC",
            Self::Real => "REAL",
        }
    }
}
