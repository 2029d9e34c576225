//! `rowwatch_queues` and `rowwatch_starts`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::jobs::{self, State};
use super::options::Options;
use crate::error::Result;
use crate::store::older_formats::{FINISHED_JOBS, JOBS, QUEUES};
use crate::store::sql::{Fields, params};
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
    Ok(tx
        .one(&sql, params![queue], read_settings)?
        .unwrap_or_default())
}

fn read_settings(fields: &mut Fields<'_>) -> Result<Settings> {
    Ok(Settings {
        is_paused: fields.get()?,
        max_running: fields.get()?,
        rate: Option::zip(fields.get()?, fields.get()?),
        defaults: Options::read(fields.get::<Option<String>>()?.as_deref()),
    })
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

/// It takes the same few statements for any number of queues, and reads no finished job.
pub(crate) fn list(tx: &mut Tx<'_>) -> Result<Vec<QueueInfo>> {
    let (mut queues, now) = (BTreeMap::<String, QueueInfo>::new(), tx.now()?);
    let mut note = |name, state, count, ready_at: Option<i64>| {
        let queue = queues.entry(name).or_default();
        *match state {
            State::Ready | State::Delayed => &mut queue.pending,
            State::Running => &mut queue.running,
            State::Sleeping => &mut queue.sleeping,
            State::Completed => &mut queue.completed,
            State::Failed => &mut queue.failed,
            State::Cancelled => &mut queue.cancelled,
        } += count;
        let wait = ready_at
            .filter(|&at| at <= now)
            .map(|at| time::duration(now - at));
        queue.oldest_wait = queue.oldest_wait.max(wait);
    };
    // Without a worker, nothing notes that a delay or a sleep has ended, or that a tick is due.
    for (state, ready_at) in [
        (State::Ready, "coalesce(ready_at, due_at)"),
        (State::Delayed, "until_at"),
        (State::Sleeping, "until_at"),
        (State::Running, "nullif(id, id)"),
    ] {
        let sql = format!(
            "SELECT queue, count(*), min({ready_at}) FROM {} WHERE {} AND state = '{}' GROUP BY queue",
            tx.source(JOBS)?,
            jobs::of_each_queue(tx),
            state.text()
        );
        for (name, count, at) in tx.all(&sql, &[], |it| Ok((it.get()?, it.get()?, it.get()?)))? {
            note(name, state, count, at);
        }
    }
    let sql = "SELECT queue, min(next_at) FROM rowwatch_schedules GROUP BY queue";
    for (name, at) in tx.all(sql, &[], |it| Ok((it.get()?, it.get()?)))? {
        note(name, State::Ready, 0, at);
    }
    for ((name, state), count) in finished_counts(tx)?.into_iter().filter(|it| it.1 > 0) {
        note(name, State::parse(&state)?, count.unsigned_abs(), None);
    }
    let sql = format!(
        "SELECT name, paused, max_running, rate_jobs, rate_window, defaults FROM {}",
        tx.source(QUEUES)?
    );
    for (name, settings) in tx.all(&sql, &[], |it| Ok((it.get()?, read_settings(it)?)))? {
        let queue = queues.entry(name).or_default();
        (queue.is_paused, queue.settings) = (settings.is_paused, settings.into());
    }
    Ok(queues
        .into_iter()
        .map(|(name, it)| QueueInfo { name, ..it })
        .collect())
}

/// By queue and state. A back end may keep a count in several parts.
fn finished_counts(tx: &mut Tx<'_>) -> Result<BTreeMap<(String, String), i64>> {
    let sql = format!(
        "SELECT queue, state, jobs FROM {}",
        tx.source(FINISHED_JOBS)?
    );
    let mut counts = BTreeMap::new();
    for (key, part) in tx.all(&sql, &[], |it| {
        Ok(((it.get()?, it.get()?), it.get::<i64>()?))
    })? {
        *counts.entry(key).or_default() += part;
    }
    Ok(counts)
}

/// The queues in which a lease ended before `time`, and no worker has noticed.
pub(crate) fn with_lease_before(tx: &mut Tx<'_>, time: i64) -> Result<Vec<String>> {
    let sql = format!(
        "SELECT DISTINCT queue FROM rowwatch_jobs WHERE {} AND state = 'running' AND until_at < ?1 ORDER BY queue",
        jobs::of_each_queue(tx)
    );
    tx.all(&sql, params![time], |fields| fields.get())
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
