//! The SQL for each table, and its rows as plain structs. The rules about them live further up.

pub(crate) mod counters;
pub(crate) mod cursors;
pub(crate) mod dead_letters;
pub(crate) mod events;
#[cfg(feature = "delivery")]
pub(crate) mod failures;
pub(crate) mod job_search;
pub(crate) mod jobs;
pub(crate) mod options;
pub(crate) mod pruning;
pub(crate) mod queues;
pub(crate) mod schedules;
pub(crate) mod steps;
pub(crate) mod streams;
pub(crate) mod times;

/// A commit to one of these may give a reader of the journal something to do.
pub(crate) const JOURNAL: &[&str] = &["rowwatch_events", "rowwatch_meta"];
/// The same for a worker, and for whoever waits for a job.
pub(crate) const JOBS: &[&str] = &["rowwatch_jobs", "rowwatch_queues", "rowwatch_schedules"];
/// The same for a delivery server.
pub(crate) const STREAMS: &[&str] = &["rowwatch_streams", "rowwatch_meta"];

/// A query for the values of a column, as `it`. It takes one step for each in an index that begins
/// with that column, however many rows have the value.
fn distinct(table: &str, column: &str) -> String {
    format!(
        "WITH RECURSIVE found (it) AS (SELECT min({column}) FROM {table} \
         UNION ALL SELECT (SELECT min({column}) FROM {table} WHERE {column} > it) FROM found WHERE it IS NOT NULL) \
         SELECT it FROM found WHERE it IS NOT NULL"
    )
}
