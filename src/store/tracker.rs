//! What each back end does for tracked tables.

// These are `pub` only because a sealed trait names them.
#![allow(missing_debug_implementations)]

use serde::{Deserialize, Serialize};

use super::Problem;
use crate::error::{Error, Result};

/// What the events of a tracked table hold.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Recording {
    pub excluded: Vec<String>,
    /// The excluded columns that are known to be dropped. Any other that is missing may have been
    /// renamed, and must not appear under its new name.
    pub dropped: Vec<String>,
    /// An update has only the key and the columns that changed.
    pub changes_only: bool,
}

/// What is not given stays as it is.
#[derive(Clone, Copy, Default)]
pub struct Amendment<'a> {
    pub excluded: Option<&'a [String]>,
    pub changes_only: Option<bool>,
}

impl Amendment<'_> {
    pub fn applied_to(self, earlier: &Recording) -> Recording {
        Recording {
            excluded: self.excluded.unwrap_or(&earlier.excluded).to_vec(),
            dropped: self
                .excluded
                .map_or(earlier.dropped.clone(), |_| Vec::new()),
            changes_only: self.changes_only.unwrap_or(earlier.changes_only),
        }
    }
}

/// The key of the last row that a snapshot has reached. It is empty at the start.
#[derive(Default)]
pub struct Bookmark(pub Vec<rusqlite::types::Value>);

/// How things stood when the triggers were lifted. It is empty for a migration that was killed.
#[derive(Default)]
pub struct Lift {
    pub schema_version: Option<i64>,
    pub tables: Vec<LiftedTable>,
    /// The migration has dropped the store's own tables.
    pub has_lost_records: bool,
}

pub struct LiftedTable {
    pub name: String,
    pub recording: Recording,
    pub definition: String,
    pub columns: Vec<String>,
    /// The values that all rows have in their last columns, if that is known.
    pub uniform_values: Option<Vec<String>>,
}

/// Each call is a part of an open transaction.
pub trait Tracker {
    fn track(&mut self, table: &str, amendment: Amendment<'_>) -> Result<()>;

    fn untrack(&mut self, table: &str) -> Result<bool>;

    /// `None` for a table that is not tracked.
    fn recording(&mut self, table: &str) -> Result<Option<Recording>>;

    /// Those of all tracked tables, by name.
    fn recordings(&mut self) -> Result<Vec<(String, Recording)>> {
        let tracked = self.user_tables()?.into_iter().filter(|it| it.1);
        tracked
            .map(|(name, _)| {
                self.recording(&name)
                    .map(|it| (name, it.unwrap_or_default()))
            })
            .collect()
    }

    /// Each of the program's tables, and whether it is tracked.
    fn user_tables(&mut self) -> Result<Vec<(String, bool)>>;

    fn count_rows(&mut self, table: &str) -> Result<u64>;

    /// Appends events for some of the rows after the bookmark, and gives how many: 0 at the end.
    fn snapshot_part(&mut self, table: &str, bookmark: &mut Bookmark) -> Result<u64>;

    fn tracking_problems(&mut self) -> Result<Vec<Problem>>;

    /// Works without the store's tables.
    fn tables_with_triggers(&mut self) -> Result<Vec<String>>;
}

pub(super) fn not_ordinary(table: &str) -> Error {
    Error::invalid(
        "table",
        format!("{table:?} is not an ordinary table of the program's"),
    )
}

pub(super) fn excluded_key(column: &str) -> Error {
    Error::invalid(
        "excluded column",
        format!("{column:?} is part of the primary key"),
    )
}

pub(super) fn lost_exclusion(table: &str, column: &str) -> Error {
    let problem =
        format!("{table:?} has lost its excluded column {column:?}: say anew what to exclude");
    Error::invalid("table", problem)
}

pub(super) fn unfit_triggers(table: &str) -> Error {
    Error::invalid("table", format!("the triggers of {table:?} do not fit it"))
}

/// The types and payloads of the events that tell the readers of `name` to read it again, and which
/// table's events follow.
pub(super) fn resets(name: &str, successor: Option<&str>) -> Vec<(String, String)> {
    let payload = serde_json::json!({ "table": successor }).to_string();
    let names = [name].into_iter().chain(successor.filter(|&it| it != name));
    names
        .map(|it| (format!("{it}.reset"), payload.clone()))
        .collect()
}
