//! The figures that an operator watches.

use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;

use crate::connections::Usage;
use crate::error::Result;
use crate::store::tables::{cursors, dead_letters, events, queues, streams};
use crate::store::tracker::Recording;
use crate::store::{CursorInfo, Problem, QueueInfo, Store, Tx, schema, time};

/// A worker of the queue would have rescued the job long before this.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// A store at one moment. It serializes as `rowwatch status --json` prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of the tables' format.
    pub format: u32,
    /// Which database this is: a file, or a PostgreSQL database and schema.
    pub location: String,
    /// The size of the whole database.
    pub size_bytes: u64,
    /// The number of the newest event, or 0.
    pub head: u64,
    /// Events up to this number are gone.
    pub pruned: u64,
    /// The tables whose changes become events, by name.
    pub tracked: Vec<TrackedInfo>,
    /// The durable readers of the journal, by name.
    pub cursors: Vec<CursorInfo>,
    /// The dead letters that are not resolved.
    pub dead_letters: u64,
    /// The queues, by name.
    pub queues: Vec<QueueInfo>,
    /// This process's connections.
    pub pool: PoolInfo,
    /// What needs someone's attention.
    pub problems: Vec<Problem>,
}

/// A tracked table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TrackedInfo {
    /// Its name.
    pub name: String,
    /// The columns that its events leave out.
    pub excluded: Vec<String>,
    /// Its updates have only the key and the columns that changed.
    pub changes_only: bool,
}

/// The readers of a [`Database`](crate::Database), or the connections to PostgreSQL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PoolInfo {
    /// The most that can be open.
    pub max: usize,
    /// Those that a thread has now.
    pub in_use: usize,
    /// Those that are open and free.
    pub idle: usize,
    /// The calls that have given up waiting for one.
    pub timeouts: u64,
    /// Those that were closed for their age or a failed check.
    pub replaced: u64,
    /// How long a call waits for one.
    #[serde(rename = "acquire_timeout_seconds", serialize_with = "time::seconds")]
    pub acquire_timeout: Option<Duration>,
    /// How long one is kept.
    #[serde(rename = "max_lifetime_seconds", serialize_with = "time::seconds")]
    pub max_lifetime: Option<Duration>,
    /// How long one may be idle and still be used without a check.
    #[serde(
        rename = "health_check_after_seconds",
        serialize_with = "time::seconds"
    )]
    pub health_check_after: Option<Duration>,
}

impl Store {
    /// Reads the figures on one snapshot. Its cost does not grow with the events or the finished jobs.
    pub fn status(&self) -> Result<Status> {
        let pool = self.driver.pool();
        self.try_to_catch_up()?;
        self.read(|tx| {
            let bounds = events::bounds(tx)?;
            let mut status = Status {
                format: schema::format(tx)?,
                location: tx.operations().location(tx)?,
                size_bytes: tx.operations().size(tx)?,
                head: bounds.head,
                pruned: bounds.pruned,
                tracked: tracked(tx)?,
                cursors: cursors::list(tx)?,
                dead_letters: dead_letters::count_unresolved(tx)?,
                queues: queues::list(tx)?,
                pool,
                problems: Vec::new(),
            };
            status.find_problems(tx)?;
            Ok(status)
        })
    }
}

impl Status {
    /// Whether it has no problems.
    pub fn is_healthy(&self) -> bool {
        self.problems.is_empty()
    }

    /// Counts it as a problem when a cursor is more than this many events behind.
    #[must_use]
    pub fn limit_lag(mut self, events: u64) -> Self {
        let behind = self.cursors.iter().filter(|it| it.lag > events);
        self.problems.extend(behind.map(|it| Problem::Lagging {
            cursor: it.name.clone(),
        }));
        self
    }

    /// Counts it as a problem when a ready job has waited longer than this, unless its queue is paused.
    #[must_use]
    pub fn limit_wait(mut self, limit: Duration) -> Self {
        let behind = self
            .queues
            .iter()
            .filter(|it| it.oldest_wait > Some(limit) && !it.is_paused);
        self.problems.extend(behind.map(|it| Problem::Waiting {
            queue: it.name.clone(),
        }));
        self
    }

    fn find_problems(&mut self, tx: &mut Tx<'_>) -> Result<()> {
        for it in &self.cursors {
            let cursor = it.name.clone();
            if it.is_pruned {
                self.problems.push(Problem::Pruned { cursor });
            } else if it.is_blocked {
                self.problems.push(Problem::Blocked { cursor });
            }
        }
        let cursors = HashSet::<&str>::from_iter(self.cursors.iter().map(|it| &*it.name));
        for stream in streams::list(tx)?.iter().filter(|it| it.is_running) {
            let cursor = streams::cursor_name(&stream.name);
            if !cursors.contains(&*cursor) {
                self.problems.push(Problem::Blocked { cursor });
            }
        }
        self.problems
            .extend((self.dead_letters > 0).then_some(Problem::DeadLetters));
        self.problems.extend(tx.sql.tracking_problems()?);
        let long_ago = tx.now()? - time::micros(ABANDONED_AFTER);
        let abandoned = queues::with_lease_before(tx, long_ago)?.into_iter();
        self.problems
            .extend(abandoned.map(|queue| Problem::Abandoned { queue }));
        Ok(())
    }
}

impl PoolInfo {
    pub(crate) fn new(usage: Usage, acquire_timeout: Option<Duration>) -> Self {
        Self {
            max: usage.max,
            in_use: usage.lent,
            idle: usage.idle,
            timeouts: usage.timeouts,
            replaced: 0,
            acquire_timeout,
            max_lifetime: None,
            health_check_after: None,
        }
    }
}

fn tracked(tx: &mut Tx<'_>) -> Result<Vec<TrackedInfo>> {
    let describe = |(name, it): (String, Recording)| TrackedInfo {
        name,
        excluded: it.excluded,
        changes_only: it.changes_only,
    };
    Ok(tx.sql.recordings()?.into_iter().map(describe).collect())
}
