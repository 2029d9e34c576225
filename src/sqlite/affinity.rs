//! The kind of value that a column prefers.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Affinity {
    Blob,
    Text,
    Numeric,
    Real,
}

impl Affinity {
    /// Applies SQLite's rules to a declared type. Integer affinity counts as numeric, since the two
    /// differ only in a CAST.
    pub fn of(declared_type: Option<&str>, is_strict: bool) -> Self {
        let declared = declared_type.unwrap_or("BLOB").to_ascii_uppercase();
        let has_any = |parts: &[&str]| parts.iter().any(|it| declared.contains(it));
        if has_any(&["INT"]) {
            Self::Numeric
        } else if has_any(&["CHAR", "CLOB", "TEXT"]) {
            Self::Text
        } else if has_any(&["BLOB"]) || (declared == "ANY" && is_strict) {
            Self::Blob
        } else if has_any(&["REAL", "FLOA", "DOUB"]) {
            Self::Real
        } else {
            Self::Numeric
        }
    }

    #[cfg(feature = "narrowing")]
    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Numeric | Self::Real)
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
