//! What a live query tells of the commits that make it run.

use std::fmt;

use crate::change::Table;

/// A table that a live query follows, and how, from [`Live::dependencies`](crate::Live::dependencies).
///
/// A query that uses a table in several ways has one of these for each way. It displays as a
/// sentence for people to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dependency {
    table: Table,
    key_columns: Vec<String>,
    why_whole: Option<WhyWhole>,
}

/// Why a commit to any row of a table makes a live query run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhyWhole {
    /// The crate was built without the `narrowing` feature.
    FeatureOff,
    /// The program named the table, with `tables` or `tables_from`.
    Named,
    /// No equality ties some use of the table to a constant.
    NoKey,
    /// A key's value cannot be known for certain, or there are too many keys.
    UnknownValue,
    /// The statement is too large or too unusual to analyse.
    NotUnderstood,
    /// It is a virtual table or one of SQLite's own, or it stands for every table.
    NotOrdinary,
    /// The database has no WAL from which to read the changed rows.
    NoWal,
    /// The last run failed, so any commit is a reason to try again.
    Failed,
}

impl Dependency {
    pub(super) fn by_keys(table: Table, key_columns: Vec<String>) -> Self {
        Self {
            table,
            key_columns,
            why_whole: None,
        }
    }

    pub(super) fn by_table(table: Table, why: WhyWhole) -> Self {
        let why_whole = table.rowids().is_none().then_some(why);
        Self {
            table,
            key_columns: Vec::new(),
            why_whole,
        }
    }

    /// The table, with its rowids if the query follows a list of them.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The columns whose values decide whether a changed row concerns the query, each as
    /// `table.column`. For a joined table they include those of the table that it is joined to.
    pub fn key_columns(&self) -> impl Iterator<Item = &str> {
        self.key_columns.iter().map(String::as_str)
    }

    /// `None` if the query follows only some of the table's rows.
    pub fn why_whole(&self) -> Option<WhyWhole> {
        self.why_whole
    }
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.why_whole {
            Some(why) => write!(f, "{} whole, because {why}", self.table),
            None if self.key_columns.is_empty() => write!(f, "{} by rowid", self.table),
            None => write!(f, "{} by {}", self.table, self.key_columns.join(", ")),
        }
    }
}

impl fmt::Display for WhyWhole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FeatureOff => "the narrowing feature is off",
            Self::Named => "the program named it",
            Self::NoKey => "no equality ties it to a constant",
            Self::UnknownValue => "the values of its keys are not known for certain",
            Self::NotUnderstood => "the statement is beyond the analysis",
            Self::NotOrdinary => "it is not an ordinary table",
            Self::NoWal => "its database has no WAL",
            Self::Failed => "the last run failed",
        })
    }
}
