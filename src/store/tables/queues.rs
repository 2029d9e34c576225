//! `rowwatch_queues` and `rowwatch_starts`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::jobs::State;
use super::options::Options;
use crate::error::Result;
use crate::store::older_formats::{JOBS, QUEUES};
use crate::store::sql::params;
use crate::store::{Tx, time};

/// How many jobs a queue has of each status.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The queue's name.
    pub name: String,
    /// No job of it is started.
    pub is_paused: bool,
    /// Waiting for a worker, or for the end of a delay.
    pub pending: u64,
    /// Held by a worker.
    pub running: u64,
    /// Suspended in a sleep or a wait.
    pub sleeping: u64,
    /// Finished with a result.
    pub completed: u64,
    /// Out of attempts.
    pub failed: u64,
    /// Cancelled by hand or by a limit on time.
    pub cancelled: u64,
    /// How long the job that has been ready for longest has waited for a worker, if any is ready.
    #[serde(rename = "oldest_wait_seconds", serialize_with = "time::seconds")]
    pub oldest_wait: Option<Duration>,
    /// What has been set for it.
    pub settings: QueueSettings,
}

/// The limits of a queue, and the defaults for its jobs. What has not been set is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct QueueSettings {
    /// The most jobs that run at once.
    pub max_running: Option<u64>,
    /// The most jobs that start within `rate_window`.
    pub rate_jobs: Option<u64>,
    /// The window of the rate limit.
    #[serde(rename = "rate_window_seconds", serialize_with = "time::seconds")]
    pub rate_window: Option<Duration>,
    /// How often a job may fail.
    pub max_attempts: Option<u32>,
    /// The first pause between attempts.
    #[serde(rename = "backoff_seconds", serialize_with = "time::seconds")]
    pub backoff: Option<Duration>,
    /// How long an attempt may run.
    #[serde(rename = "timeout_seconds", serialize_with = "time::seconds")]
    pub timeout: Option<Duration>,
    /// How long a finished job is kept.
    #[serde(rename = "keep_for_seconds", serialize_with = "time::seconds")]
    pub keep_for: Option<Duration>,
    /// The outcomes of its jobs are appended to the journal.
    pub outcome_events: bool,
}

impl From<Settings> for QueueSettings {
    fn from(
        Settings {
            max_running,
            rate,
            defaults,
            ..
        }: Settings,
    ) -> Self {
        Self {
            max_running,
            rate_jobs: rate.map(|it| it.0),
            rate_window: rate.map(|it| time::duration(it.1)),
            max_attempts: defaults.max_attempts,
            backoff: defaults.backoff.map(|it| time::duration(it.first_us)),
            timeout: defaults.timeout_us.map(time::duration),
            keep_for: defaults.keep_us.map(time::duration),
            outcome_events: defaults.appends_outcome,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub is_paused: bool,
    pub max_running: Option<u64>,
    /// So many jobs in so many microseconds.
    pub rate: Option<(u64, i64)>,
    pub defaults: Options,
}

pub(crate) fn settings(tx: &mut Tx<'_>, queue: &str) -> Result<Settings> {
    let sql = format!(
        "SELECT paused, max_running, rate_jobs, rate_window, defaults FROM {} WHERE name = ?1",
        tx.source(QUEUES)?
    );
    let settings = tx.one(&sql, params![queue], |fields| {
        Ok(Settings {
            is_paused: fields.get()?,
            max_running: fields.get()?,
            rate: Option::zip(fields.get()?, fields.get()?),
            defaults: Options::read(fields.get::<Option<String>>()?.as_deref()),
        })
    })?;
    Ok(settings.unwrap_or_default())
}

pub(crate) fn save(tx: &mut Tx<'_>, queue: &str, settings: Settings) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_queues VALUES (?1, ?2, ?3, ?4, ?5, ?6) {}",
        (tx.syntax().or_update)(
            "name",
            "paused = ?2, max_running = ?3, rate_jobs = ?4, rate_window = ?5, defaults = ?6"
        )
    );
    let (jobs, window) = settings.rate.unzip();
    let defaults = Some(serde_json::to_string(&settings.defaults)?).filter(|it| it != "{}");
    tx.execute(
        sql,
        params![
            queue,
            settings.is_paused,
            settings.max_running,
            jobs,
            window,
            &defaults
        ],
    )
    .map(drop)
}

pub(crate) fn list(tx: &mut Tx<'_>) -> Result<Vec<QueueInfo>> {
    let sql = "SELECT queue, state, count(*) FROM rowwatch_jobs GROUP BY queue, state \
               UNION ALL SELECT name, NULL, paused FROM rowwatch_queues \
               UNION ALL SELECT queue, NULL, 0 FROM rowwatch_schedules";
    let rows: Vec<(String, Option<String>, u64)> = tx.all(sql, &[], |fields| {
        Ok((fields.get()?, fields.get()?, fields.get()?))
    })?;
    let mut queues = BTreeMap::<String, QueueInfo>::new();
    for (name, state, count) in rows {
        let queue = queues.entry(name.clone()).or_default();
        queue.name = name;
        match state.as_deref().map(State::parse).transpose()? {
            None => queue.is_paused |= count > 0,
            Some(State::Ready | State::Delayed) => queue.pending += count,
            Some(State::Running) => queue.running += count,
            Some(State::Sleeping) => queue.sleeping += count,
            Some(State::Completed) => queue.completed += count,
            Some(State::Failed) => queue.failed += count,
            Some(State::Cancelled) => queue.cancelled += count,
        }
    }
    let now = tx.now()?;
    for queue in queues.values_mut() {
        queue.oldest_wait =
            first_ready_at(tx, &queue.name, now)?.map(|at| time::duration(now - at));
        queue.settings = settings(tx, &queue.name)?.into();
    }
    Ok(queues.into_values().collect())
}

/// Without a worker, nothing notes that a delay or a sleep has ended, or that a tick is due.
fn first_ready_at(tx: &mut Tx<'_>, queue: &str, now: i64) -> Result<Option<i64>> {
    let sql = format!(
        "SELECT min(at) FROM (SELECT min(coalesce(ready_at, due_at)) AS at FROM {} WHERE queue = ?1 AND state = 'ready' \
         UNION ALL SELECT min(until_at) FROM rowwatch_jobs WHERE queue = ?1 AND timer_at <= ?2 AND state != 'running' \
         UNION ALL SELECT min(next_at) FROM rowwatch_schedules WHERE queue = ?1) AS it WHERE at <= ?2",
        tx.source(JOBS)?
    );
    tx.value(&sql, params![queue, now])
}

/// Whether a lease of the queue ended before `time`, and no worker has noticed.
pub(crate) fn has_lease_before(tx: &mut Tx<'_>, queue: &str, time: i64) -> Result<bool> {
    let sql = "SELECT count(*) FROM rowwatch_jobs WHERE queue = ?1 AND state = 'running' AND until_at < ?2";
    tx.value(sql, params![queue, time])
}

/// Gives the number of jobs that went with it.
pub(crate) fn delete(tx: &mut Tx<'_>, queue: &str) -> Result<u64> {
    for rest in [
        "schedules WHERE queue = ?1",
        "queues WHERE name = ?1",
        "counters WHERE owner = ?1 AND name IN ('completed', 'failed', 'cancelled')",
        "starts WHERE queue = ?1",
        "signals WHERE queue = ?1",
        "steps WHERE job IN (SELECT id FROM rowwatch_jobs WHERE queue = ?1)",
    ] {
        tx.execute(&format!("DELETE FROM rowwatch_{rest}"), params![queue])?;
    }
    tx.execute("DELETE FROM rowwatch_jobs WHERE queue = ?1", params![queue])
}

/// The starts after `since`: how many, and the time of the first.
pub(crate) fn starts_since(tx: &mut Tx<'_>, queue: &str, since: i64) -> Result<Option<(u64, i64)>> {
    let first = edge(tx, queue, since, "ASC")?;
    let both = first.zip(edge(tx, queue, since, "DESC")?);
    Ok(both.map(|((time, first), (_, last))| (last - first + 1, time)))
}

/// Notes a start, and forgets those up to `since`.
pub(crate) fn note_start(tx: &mut Tx<'_>, queue: &str, now: i64, since: i64) -> Result<()> {
    tx.execute(
        "DELETE FROM rowwatch_starts WHERE queue = ?1 AND time <= ?2",
        params![queue, since],
    )?;
    let (time, number) = edge(tx, queue, since, "DESC")?.unwrap_or((now, 0));
    // Times must not fall where numbers rise, even if the clock is set back.
    let sql = "INSERT INTO rowwatch_starts VALUES (?1, ?2, ?3)";
    tx.execute(sql, params![queue, now.max(time), number + 1])
        .map(drop)
}

fn edge(tx: &mut Tx<'_>, queue: &str, since: i64, order: &str) -> Result<Option<(i64, u64)>> {
    let sql = format!(
        "SELECT time, number FROM rowwatch_starts WHERE queue = ?1 AND time > ?2 \
         ORDER BY time {order}, number {order} LIMIT 1"
    );
    tx.one(&sql, params![queue, since], |fields| {
        Ok((fields.get()?, fields.get()?))
    })
}
