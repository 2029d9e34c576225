//! Writes a job's new state, with all that follows from it: timers, removal, an event, and waking a parent.

use serde::{Deserialize, Serialize};

use super::Job;
use super::new_job::Template;
use super::record::{Claim, Record};
use crate::error::{Error, Result};
use crate::store::Tx;
use crate::store::tables::counters::{self, Counter};
use crate::store::tables::events::{self, Content};
use crate::store::tables::jobs::{self, JobRow, State};
use crate::store::tables::steps;

/// A parent's replay takes time for each of its children. Waking it this much later for each that
/// is unfinished keeps all replays together to a small share of the children's own time.
const DELAY_FOR_EACH_CHILD_US: i64 = 200;
const MANY_CHILDREN: std::ops::RangeInclusive<i64> = 16..=10_000;

/// The payload of a child's signal. The result is JSON text.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ChildEnd {
    Result(String),
    Error(String),
}

pub(super) fn event_signal(event: &str) -> String {
    format!("event:{event}")
}

pub(super) fn child_signal(parent: u64, child: u64) -> String {
    format!("child:{parent}:{child}")
}

/// Gives the new job's id, or that of the unfinished job with its dedup key.
pub(super) fn add(
    tx: &mut Tx<'_>,
    queue: &str,
    job: &Template,
    parent: Option<u64>,
    now: i64,
) -> Result<u64> {
    let mut record = job.record(queue, parent, now)?;
    record.row.timer_at = record.timer();
    loop {
        if let Some(id) = jobs::insert(tx, &record.row)? {
            return Ok(id);
        }
        let key = job
            .dedup_key
            .as_deref()
            .ok_or_else(|| Error::damaged("a job's id is taken"))?;
        // Not locked, so that a clash inside a long transaction holds up no claim.
        let Some(holder) = jobs::holder_of_key(tx, queue, key)? else {
            continue;
        };
        let id = holder.id;
        if !Record::as_of(holder, now).is_finished() {
            return Ok(id);
        }
        if let Some(mut holder) = lock(tx, id)?
            && holder.expire(now)
        {
            save(tx, &mut holder, now)?;
        }
    }
}

pub(super) fn lock(tx: &mut Tx<'_>, id: u64) -> Result<Option<Record>> {
    Ok(jobs::lock(tx, id)?.map(Record::new))
}

/// Gives `None` if the claim is no longer the job's.
pub(super) fn lock_held(tx: &mut Tx<'_>, claim: Claim) -> Result<Option<Record>> {
    Ok(lock(tx, claim.id)?.filter(|it| it.holder() == Some(claim)))
}

/// For a record that is locked and has changed.
pub(super) fn save(tx: &mut Tx<'_>, record: &mut Record, now: i64) -> Result<()> {
    save_uncounted(tx, record, now)?;
    match record.has_just_finished() {
        true => counters::add(tx, Counter::Jobs(record.row.state), &record.row.queue, 1),
        false => Ok(()),
    }
}

/// For a worker, which counts the jobs that it finishes in bulk.
pub(super) fn save_uncounted(tx: &mut Tx<'_>, record: &mut Record, now: i64) -> Result<()> {
    record.row.timer_at = record.timer();
    let (row, is_removed) = (&record.row, record.removal_at().is_some_and(|at| at <= now));
    match is_removed {
        true => remove(tx, row)?,
        false => jobs::save(tx, row, now)?,
    }
    if !is_removed && row.state == State::Completed {
        forget_steps(tx, row)?;
    }
    if record.has_just_finished() && record.appends_outcome() {
        events::stage(tx, &outcome_event(Job(record.clone()))?)?;
    }
    if record.is_finished()
        && let Some((queue, signal)) = parent_signal(tx, record)?
    {
        let end = match &row.result {
            Some(result) => ChildEnd::Result(result.clone()),
            None => ChildEnd::Error(row.error.clone().unwrap_or_default()),
        };
        raise(tx, &queue, &signal, &serde_json::to_string(&end)?)?;
    }
    Ok(())
}

/// For a job that is locked and finished.
pub(super) fn remove(tx: &mut Tx<'_>, job: &JobRow) -> Result<()> {
    jobs::delete(tx, job.id).and_then(|_| forget_steps(tx, job))
}

fn forget_steps(tx: &mut Tx<'_>, job: &JobRow) -> Result<()> {
    if job.has_steps {
        steps::delete_of(tx, job.id)?;
        steps::delete_signals_under(tx, &job.queue, &format!("child:{}", job.id))?;
    }
    Ok(())
}

fn outcome_event(job: Job) -> Result<Content> {
    Ok(Content {
        event_type: format!("job.{}", job.status()),
        key: Some(job.id().to_string()),
        payload: serde_json::to_string(&job)?,
        metadata: None,
    })
}

/// Retries the children that have failed too, and theirs, and gives the ids of all these jobs.
pub(super) fn retry(tx: &mut Tx<'_>, record: Record) -> Result<Vec<u64>> {
    let (mut parents, mut retried) = (vec![record.row.id], vec![record.row.id]);
    retry_alone(tx, record)?;
    while let Some(parent) = parents.pop() {
        for id in jobs::failed_children(tx, parent)? {
            if let Some(child) = lock(tx, id)?.filter(|it| it.row.state == State::Failed) {
                retry_alone(tx, child)?;
                parents.push(id);
                retried.push(id);
            }
        }
    }
    Ok(retried)
}

fn retry_alone(tx: &mut Tx<'_>, mut record: Record) -> Result<()> {
    let (id, now) = (record.row.id, tx.now()?);
    record.expire(now);
    if !record.retry(now) {
        let status = Job(record).status();
        return Err(Error::invalid(
            "job",
            format!("{id} is {status}, not failed or cancelled"),
        ));
    }
    if let Some(key) = &record.row.dedup_key
        && let Some(other) =
            jobs::holder_of_key(tx, &record.row.queue, key)?.filter(|it| it.id != id)
    {
        return Err(Error::invalid(
            "job",
            format!("job {} has the dedup key of {id}", other.id),
        ));
    }
    if let Some((queue, signal)) = parent_signal(tx, &record)? {
        steps::delete_signal(tx, &queue, &signal)?;
    }
    save(tx, &mut record, now)
}

/// Wakes the jobs that await a signal. Gives `false`, and does nothing, if it was raised before.
pub(super) fn raise(tx: &mut Tx<'_>, queue: &str, signal: &str, payload: &str) -> Result<bool> {
    tx.lock_member(&format!("signal:{queue}"), signal)?;
    let now = tx.now()?;
    let is_new = steps::raise_signal(tx, queue, signal, now, payload)?;
    let awaiting = jobs::lock_awaiting(tx, queue, signal)?;
    if is_new {
        jobs::require_all_awaiting(tx, queue, signal, awaiting.len())?;
    }
    for mut record in awaiting.into_iter().map(Record::new) {
        match wake_at(tx, record.row.id, signal, now)? {
            at if at > now => record.cut_sleep_short(at),
            _ => record.wake(),
        }
        save(tx, &mut record, now)?;
    }
    Ok(is_new)
}

/// When a job goes on whose signal has been raised.
pub(super) fn wake_at(tx: &mut Tx<'_>, job: u64, signal: &str, now: i64) -> Result<i64> {
    if !signal.starts_with("child:") {
        return Ok(now);
    }
    let unfinished = jobs::count_unfinished_children(tx, job, *MANY_CHILDREN.end())?;
    Ok(now
        + if MANY_CHILDREN.contains(&unfinished) {
            unfinished * DELAY_FOR_EACH_CHILD_US
        } else {
            0
        })
}

/// Keeps a job from falling asleep just as its signal is raised.
pub(super) fn lock_signal(tx: &mut Tx<'_>, queue: &str, signal: &str) -> Result<()> {
    tx.await_member(&format!("signal:{queue}"), signal)
}

/// The queue and the name of the signal for a parent that may still ask.
fn parent_signal(tx: &mut Tx<'_>, child: &Record) -> Result<Option<(String, String)>> {
    let parent = child
        .row
        .parent
        .map(|id| jobs::get(tx, id))
        .transpose()?
        .flatten();
    let parent = parent.filter(|it| it.state != State::Completed);
    Ok(parent.map(|it| (it.queue, child_signal(it.id, child.row.id))))
}
