//! `rowwatch_jobs`.
//!
//! A transition locks a row, changes it in Rust and saves it. Claims and timers skip the rows that
//! others have locked.

use crate::error::{Error, Result};
use crate::store::Tx;
use crate::store::older_formats::QUEUE_DEFAULTS;
use crate::store::sql::{Fields, Param, params};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Ready,
    Delayed,
    Running,
    Sleeping,
    Completed,
    Failed,
    Cancelled,
}

impl State {
    pub const ALL: [Self; 7] = [
        Self::Ready,
        Self::Delayed,
        Self::Running,
        Self::Sleeping,
        Self::Completed,
        Self::Failed,
        Self::Cancelled,
    ];

    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Delayed => "delayed",
            Self::Running => "running",
            Self::Sleeping => "sleeping",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let state = Self::ALL.into_iter().find(|it| it.text() == text);
        state.ok_or_else(|| Error::damaged("a job has an unknown state"))
    }
}

/// The columns are explained in the schema.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct JobRow {
    pub id: u64,
    pub queue: String,
    pub name: String,
    pub state: State,
    pub priority: i32,
    pub timer_at: Option<i64>,
    pub until_at: Option<i64>,
    pub claims: u64,
    pub failures: u32,
    pub created_at: i64,
    pub due_at: i64,
    pub started_at: Option<i64>,
    pub claimed_at: Option<i64>,
    pub finished_at: Option<i64>,
    pub has_steps: bool,
    pub parent: Option<u64>,
    pub dedup_key: Option<String>,
    pub awaits: Option<String>,
    pub error: Option<String>,
    pub progress: Option<String>,
    pub result: Option<String>,
    pub options: String,
    pub headers: Option<String>,
    pub payload: String,
    /// Its queue's, as they are now.
    pub defaults: Option<String>,
}

const COLUMNS: &str = "id, queue, name, state, priority, timer_at, until_at, claims, failures, created_at, due_at, \
    started_at, claimed_at, finished_at, has_steps, parent, dedup_key, awaits, error, progress, result, options, headers, payload";

fn read(fields: &mut Fields<'_>) -> Result<JobRow> {
    Ok(JobRow {
        id: fields.get()?,
        queue: fields.get()?,
        name: fields.get()?,
        state: State::parse(&fields.get::<String>()?)?,
        priority: fields.get()?,
        timer_at: fields.get()?,
        until_at: fields.get()?,
        claims: fields.get()?,
        failures: fields.get()?,
        created_at: fields.get()?,
        due_at: fields.get()?,
        started_at: fields.get()?,
        claimed_at: fields.get()?,
        finished_at: fields.get()?,
        has_steps: fields.get()?,
        parent: fields.get()?,
        dedup_key: fields.get()?,
        awaits: fields.get()?,
        error: fields.get()?,
        progress: fields.get()?,
        result: fields.get()?,
        options: fields.get()?,
        headers: fields.get()?,
        payload: fields.get()?,
        defaults: fields.get()?,
    })
}

fn select(
    tx: &mut Tx<'_>,
    clauses: &str,
    locking: &str,
    params: &[Param<'_>],
) -> Result<Vec<JobRow>> {
    let sql = format!(
        "SELECT {COLUMNS}, (SELECT defaults FROM {} WHERE rowwatch_queues.name = queue) \
         FROM rowwatch_jobs WHERE {clauses} {locking}",
        tx.source(QUEUE_DEFAULTS)?
    );
    tx.all(&sql, params, read)
}

/// Gives the new id, or `None` if an unfinished job has the dedup key.
pub(crate) fn insert(tx: &mut Tx<'_>, job: &JobRow) -> Result<Option<u64>> {
    let sql = &format!(
        "INSERT INTO rowwatch_jobs (queue, name, state, priority, timer_at, until_at, created_at, \
         due_at, parent, dedup_key, options, headers, payload) \
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13) \
         {}",
        tx.syntax().or_ignore
    );
    let params = params![
        &job.queue,
        &job.name,
        job.state.text(),
        job.priority,
        job.timer_at,
        job.until_at,
        job.created_at,
        job.due_at,
        job.parent,
        &job.dedup_key,
        &job.options,
        &job.headers,
        &job.payload,
    ];
    tx.operations().insert_with_id(tx, sql, params)
}

pub(crate) fn save(tx: &mut Tx<'_>, job: &JobRow, now: i64) -> Result<()> {
    let saved = tx.execute(
        "UPDATE rowwatch_jobs SET state = ?2, timer_at = ?3, until_at = ?4, claims = ?5, \
         failures = ?6, due_at = ?7, started_at = ?8, finished_at = ?9, awaits = ?10, error = ?11, \
         progress = ?12, result = ?13, claimed_at = ?14, has_steps = ?15, \
         ready_at = CASE WHEN ?2 != 'ready' THEN NULL WHEN state = 'ready' THEN ready_at \
         WHEN until_at < ?16 THEN until_at ELSE ?16 END WHERE id = ?1",
        params![
            job.id,
            job.state.text(),
            job.timer_at,
            job.until_at,
            job.claims,
            job.failures,
            job.due_at,
            job.started_at,
            job.finished_at,
            &job.awaits,
            &job.error,
            &job.progress,
            &job.result,
            job.claimed_at,
            job.has_steps,
            now,
        ],
    );
    saved.map(drop)
}

pub(crate) fn delete(tx: &mut Tx<'_>, id: u64) -> Result<u64> {
    tx.execute("DELETE FROM rowwatch_jobs WHERE id = ?1", params![id])
}

pub(crate) fn get(tx: &mut Tx<'_>, id: u64) -> Result<Option<JobRow>> {
    Ok(select(tx, "id = ?1", "", params![id])?.pop())
}

pub(crate) fn lock(tx: &mut Tx<'_>, id: u64) -> Result<Option<JobRow>> {
    Ok(select(tx, "id = ?1", tx.syntax().lock_rows, params![id])?.pop())
}

pub(crate) fn lock_if_free(tx: &mut Tx<'_>, id: u64) -> Result<Option<JobRow>> {
    Ok(select(tx, "id = ?1", tx.syntax().lock_free_rows, params![id])?.pop())
}

pub(crate) fn holder_of_key(tx: &mut Tx<'_>, queue: &str, key: &str) -> Result<Option<JobRow>> {
    let clauses = "queue = ?1 AND dedup_key = ?2 AND finished_at IS NULL";
    Ok(select(tx, clauses, "", params![queue, key])?.pop())
}

pub(crate) fn lock_unfinished_children(tx: &mut Tx<'_>, queue: &str) -> Result<Vec<JobRow>> {
    let clauses = "queue = ?1 AND finished_at IS NULL \
                   AND (SELECT queue FROM rowwatch_jobs above WHERE above.id = rowwatch_jobs.parent) != ?1";
    select(tx, clauses, tx.syntax().lock_rows, params![queue])
}

/// Counts no further than `most`.
pub(crate) fn count_unfinished_children(tx: &mut Tx<'_>, parent: u64, most: i64) -> Result<i64> {
    let sql = &format!(
        "SELECT count(*) FROM (SELECT 1 FROM rowwatch_jobs WHERE parent = ?1 AND finished_at IS NULL {}) AS it",
        tx.syntax().limit(2)
    );
    tx.value(sql, params![parent, most])
}

pub(crate) fn failed_children(tx: &mut Tx<'_>, parent: u64) -> Result<Vec<u64>> {
    let sql = "SELECT id FROM rowwatch_jobs WHERE parent = ?1 AND state = 'failed' ORDER BY id";
    tx.all(sql, params![parent], |fields| fields.get())
}

/// The id, the number of the claim and the end of the lease, for each job that is running.
pub(crate) fn running_claims(tx: &mut Tx<'_>, queue: &str) -> Result<Vec<(u64, u64, Option<i64>)>> {
    let sql =
        "SELECT id, claims, until_at FROM rowwatch_jobs WHERE queue = ?1 AND state = 'running'";
    tx.all(sql, params![queue], |fields| {
        Ok((fields.get()?, fields.get()?, fields.get()?))
    })
}

/// The first ready jobs of one name.
pub(crate) fn lock_ready(
    tx: &mut Tx<'_>,
    queue: &str,
    name: &str,
    limit: usize,
) -> Result<Vec<JobRow>> {
    let clauses = &format!(
        "queue = ?1 AND state = 'ready' AND name = ?2 ORDER BY priority DESC, id {}",
        tx.syntax().limit(3)
    );
    select(
        tx,
        clauses,
        tx.syntax().lock_free_rows,
        params![queue, name, limit],
    )
}

/// The first name that ready jobs have, from `name` on or after it. One step in the index.
pub(crate) fn ready_name(
    tx: &mut Tx<'_>,
    queue: &str,
    name: &str,
    is_included: bool,
) -> Result<Option<String>> {
    let sql = format!(
        "SELECT name FROM rowwatch_jobs WHERE queue = ?1 AND state = 'ready' AND name {} ?2 ORDER BY name LIMIT 1",
        if is_included { ">=" } else { ">" }
    );
    tx.one(&sql, params![queue, name], |fields| fields.get())
}

/// The first ready jobs of any name. It sorts all that are ready.
pub(crate) fn lock_any_ready(tx: &mut Tx<'_>, queue: &str, limit: usize) -> Result<Vec<JobRow>> {
    let clauses = &format!(
        "id IN (SELECT id FROM rowwatch_jobs WHERE queue = ?1 AND state = 'ready' \
                   ORDER BY priority DESC, id {}) AND state = 'ready' ORDER BY priority DESC, id {}",
        tx.syntax().limit(3),
        tx.syntax().limit(2)
    );
    select(
        tx,
        clauses,
        tx.syntax().lock_free_rows,
        params![queue, limit, limit.saturating_add(64)],
    )
}

pub(crate) fn lock_due(
    tx: &mut Tx<'_>,
    queue: &str,
    now: i64,
    limit: usize,
) -> Result<Vec<JobRow>> {
    let clauses = &format!(
        "queue = ?1 AND timer_at <= ?2 ORDER BY timer_at {}",
        tx.syntax().limit(3)
    );
    select(
        tx,
        clauses,
        tx.syntax().lock_free_rows,
        params![queue, now, limit],
    )
}

pub(crate) fn next_timer(tx: &mut Tx<'_>, queue: &str) -> Result<Option<i64>> {
    let sql = "SELECT timer_at FROM rowwatch_jobs WHERE queue = ?1 AND timer_at IS NOT NULL ORDER BY timer_at LIMIT 1";
    tx.one(sql, params![queue], |fields| fields.get())
}

pub(crate) fn lock_awaiting(tx: &mut Tx<'_>, queue: &str, signal: &str) -> Result<Vec<JobRow>> {
    select(
        tx,
        "queue = ?1 AND awaits = ?2",
        tx.syntax().lock_rows,
        params![queue, signal],
    )
}

/// Fails as a clash of snapshots does, if a job that awaits the signal is hidden from this one.
pub(crate) fn require_all_awaiting(
    tx: &mut Tx<'_>,
    queue: &str,
    signal: &str,
    seen: usize,
) -> Result<()> {
    let sql = "SELECT count(*) FROM rowwatch_jobs WHERE queue = ?1 AND awaits = ?2";
    if tx.operations().may_be_behind(tx)?
        && tx
            .store
            .read_aside(|tx| tx.value::<usize>(sql, params![queue, signal]))?
            > seen
    {
        tx.operations()
            .fail_to_serialize(tx, "a job has begun to await this event since the snapshot")?;
    }
    Ok(())
}

pub(crate) fn count(tx: &mut Tx<'_>, queue: &str, state: State) -> Result<u64> {
    let sql = "SELECT count(*) FROM rowwatch_jobs WHERE queue = ?1 AND state = ?2";
    tx.value(sql, params![queue, state.text()])
}

pub(crate) fn has_pending_or_running(tx: &mut Tx<'_>, queue: &str) -> Result<bool> {
    let sql = "SELECT 1 FROM rowwatch_jobs WHERE queue = ?1 AND state IN ('ready', 'delayed', 'running') LIMIT 1";
    Ok(tx.one(sql, params![queue], |_| Ok(()))?.is_some())
}

/// Those that are still there, in the order of their ids.
pub(crate) fn get_all(tx: &mut Tx<'_>, ids: &[u64]) -> Result<Vec<JobRow>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let places = Vec::from_iter((1..=ids.len()).map(|it| format!("?{it}"))).join(", ");
    let params = Vec::from_iter(ids.iter().map(|&it| Param::from(it)));
    select(tx, &format!("id IN ({places}) ORDER BY id"), "", &params)
}

/// A condition that every job meets, and that opens the indexes which begin with the queue.
pub(super) fn of_each_queue(tx: &Tx<'_>) -> String {
    format!(
        "queue {}",
        (tx.syntax().among)(&super::distinct("rowwatch_jobs", "queue"))
    )
}

/// Some of a queue's jobs for which no parent waits.
pub(crate) fn some_unawaited(tx: &mut Tx<'_>, queue: &str, limit: usize) -> Result<Vec<u64>> {
    let sql = format!(
        "SELECT id FROM rowwatch_jobs WHERE queue = ?1 AND (parent IS NULL OR finished_at IS NOT NULL) \
         ORDER BY state, name {}",
        tx.syntax().limit(2)
    );
    tx.all(&sql, params![queue, limit], |fields| fields.get())
}
