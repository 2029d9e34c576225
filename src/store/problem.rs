//! What `status` can find wrong, and what to do about it.

use std::fmt;

use serde::Serialize;

/// A reason why a store is not healthy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Problem {
    /// A consumer or stream has run out of retries, or a stream was stopped by its receiver or has
    /// lost its cursor.
    #[non_exhaustive]
    Blocked {
        /// Its name.
        cursor: String,
    },
    /// Events that a cursor had not passed are gone.
    #[non_exhaustive]
    Pruned {
        /// Its name.
        cursor: String,
    },
    /// A cursor is further behind than [`Status::limit_lag`](super::Status::limit_lag) allows.
    #[non_exhaustive]
    Lagging {
        /// Its name.
        cursor: String,
    },
    /// Dead letters wait to be replayed or deleted.
    #[non_exhaustive]
    DeadLetters,
    /// Another program has changed or recreated a tracked table. Until the journal is next opened
    /// for writing, its events may be incomplete or missing.
    #[non_exhaustive]
    StaleTriggers {
        /// Its name.
        table: String,
    },
    /// A migration has lifted the triggers. It is still running, or it was killed.
    #[non_exhaustive]
    UnfinishedMigration,
    /// A tracked table was dropped, or was renamed and then recreated.
    #[non_exhaustive]
    MissingTable {
        /// The name under which it is tracked.
        table: String,
    },
    /// A tracked table no longer has a column that was excluded. It may have been renamed, so the
    /// triggers are not mended until the exclusions are given anew.
    #[non_exhaustive]
    LostExclusion {
        /// The table's name.
        table: String,
        /// The column's old name.
        column: String,
    },
    /// In PostgreSQL, a table inherits from a tracked one, and changes to its rows have no events.
    #[non_exhaustive]
    UntrackedChild {
        /// The tracked table.
        table: String,
        /// The table that inherits from it.
        child: String,
    },
    /// In PostgreSQL, a tracked table's primary key is deferrable. Two rows can then have one key
    /// for a while, so a copy that is kept by key can lose rows.
    #[non_exhaustive]
    DeferrableKey {
        /// The table's name.
        table: String,
    },
    /// A job has waited for longer than [`Status::limit_wait`](super::Status::limit_wait) allows.
    #[non_exhaustive]
    Waiting {
        /// The job's queue.
        queue: String,
    },
    /// A job's lease ended over a minute ago, and no worker has noticed.
    #[non_exhaustive]
    Abandoned {
        /// The job's queue.
        queue: String,
    },
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocked { cursor } => {
                write!(f, "the cursor {cursor:?} is blocked by a failing batch: mend what its last error names and start it if it was stopped, \
                 or reset it past the batch")
            }
            Self::Pruned { cursor } => {
                write!(f, "the cursor {cursor:?} has lost events to pruning: rebuild what it feeds, and reset it")
            }
            Self::Lagging { cursor } => write!(f, "the cursor {cursor:?} is too far behind: start its consumer, or delete it if nobody uses it"),
            Self::DeadLetters => f.write_str("dead letters wait to be replayed or deleted: mend what their errors name, and replay them"),
            Self::StaleTriggers { table } => write!(
                f,
                "the triggers of {table:?} do not fit it: run `rowwatch migrate`"
            ),
            Self::UnfinishedMigration => f.write_str(
                "a migration has not ended: if it was killed, run `rowwatch migrate` to finish it",
            ),
            Self::MissingTable { table } => write!(
                f,
                "the tracked table {table:?} is gone: run `rowwatch untrack DB TABLE`, \
                 and track it again if it has a new name"
            ),
            Self::LostExclusion { table, column } => write!(
                f,
                "{table:?} has lost its excluded column {column:?}: run `rowwatch track DB TABLE` \
                 with `--exclude` for each column to leave out, or with `--exclude-none`"
            ),
            Self::UntrackedChild { table, child } => write!(
                f,
                "{child:?} inherits from the tracked table {table:?}, and its rows have no events: track it too"
            ),
            Self::DeferrableKey { table } => write!(
                f,
                "the primary key of {table:?} is deferrable, so its events cannot tell rows apart: \
                 make it NOT DEFERRABLE, and keep values that are swapped in a UNIQUE DEFERRABLE column"
            ),
            Self::Waiting { queue } => write!(
                f,
                "a job of the queue {queue:?} has waited too long for a worker: start more workers"
            ),
            Self::Abandoned { queue } => {
                write!(f, "the queue {queue:?} has an abandoned job and no worker: start one")
            }
        }
    }
}
