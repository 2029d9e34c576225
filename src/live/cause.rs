//! Why a live query has run.

use std::fmt;

use crate::change::Table;

/// Why a live query ran, from [`Live::last_cause`](crate::Live::last_cause). Of several reasons it
/// is the first. It displays as words for people to read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// It was the first run.
    Start,
    /// A commit changed this table. A change to the schema is one to `sqlite_schema`.
    Commit(Table),
    /// A [`Param`](crate::Param) that it had read was changed.
    Param,
    /// The program called `refresh`.
    Refresh,
    /// The interval of [`every`](crate::LiveBuilder::every) was up.
    Timer,
    /// A commit may have concerned it, and running was safer than finding out.
    Doubt,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Commit(table) => return write!(f, "a commit to {table}"),
            Self::Start => "its start",
            Self::Param => "a changed parameter",
            Self::Refresh => "a refresh",
            Self::Timer => "its timer",
            Self::Doubt => "a commit that may have concerned it",
        })
    }
}
