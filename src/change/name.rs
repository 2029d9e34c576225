//! Identifiers that compare as SQLite compares them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

/// An identifier that keeps its spelling and ignores ASCII case in comparisons.
#[derive(Clone, Eq)]
pub(crate) struct Name(Arc<str>);

impl Name {
    /// SQLite does not check that a name is UTF-8.
    pub fn lossy(bytes: &[u8]) -> Self {
        Self(String::from_utf8_lossy(bytes).into())
    }

    pub fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
    }
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.is(other)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut folded = [0; 32];
        for chunk in self.0.as_bytes().chunks(folded.len()) {
            let folded = &mut folded[..chunk.len()];
            folded.copy_from_slice(chunk);
            folded.make_ascii_lowercase();
            state.write(folded);
        }
        state.write_u8(0xff);
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

const UNREPORTED: &str = "sqlite_unreported";
const SCHEMA_TABLE: &str = "sqlite_schema";
const SCHEMA_TABLE_SPELLINGS: [&str; 4] = [
    SCHEMA_TABLE,
    "sqlite_master",
    "sqlite_temp_schema",
    "sqlite_temp_master",
];

/// A table in a database. A part that is `None` stands for any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TableName {
    pub database: Option<Name>,
    pub table: Option<Name>,
}

impl TableName {
    pub fn new(database: &str, table: &str) -> Self {
        Self {
            database: Some(database.into()),
            ..Self::unqualified(table)
        }
    }

    pub fn unqualified(table: &str) -> Self {
        let is_schema = (SCHEMA_TABLE_SPELLINGS.iter()).any(|s| s.eq_ignore_ascii_case(table));
        Self {
            database: None,
            table: Some(if is_schema { SCHEMA_TABLE } else { table }.into()),
        }
    }

    /// Stands for what a commit can change outside the tables that are reported: the file's header,
    /// its free pages, and SQLite's own tables. Only live queries listen to it.
    pub fn unreported() -> Self {
        Self::new("main", UNREPORTED)
    }

    pub fn is_unreported(&self) -> bool {
        self.table() == UNREPORTED
    }

    pub fn database(&self) -> &str {
        self.database.as_deref().unwrap_or("main")
    }

    pub fn table(&self) -> &str {
        self.table.as_deref().unwrap_or_default()
    }

    pub fn is_schema(&self) -> bool {
        self.table() == SCHEMA_TABLE
    }

    /// Whether this is one of SQLite's own tables, whose names users cannot take.
    pub fn is_internal(&self) -> bool {
        (self.table().get(..7)).is_some_and(|prefix| prefix.eq_ignore_ascii_case("sqlite_"))
    }

    /// Whether this can stand for more than one table.
    pub fn is_pattern(&self) -> bool {
        self.database.is_none() || self.table.is_none()
    }

    /// The tables that both names stand for, if there are any.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let narrow = |ours: &Option<Name>, theirs: &Option<Name>| match (ours, theirs) {
            (Some(ours), Some(theirs)) if ours != theirs => None,
            _ => Some(ours.clone().or_else(|| theirs.clone())),
        };
        Some(Self {
            database: narrow(&self.database, &other.database)?,
            table: narrow(&self.table, &other.table)?,
        })
    }
}
