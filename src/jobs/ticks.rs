//! Stored schedules, and the jobs that their ticks add.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::job::TICK_HEADER;
use super::new_job::Template;
use super::schedule::Rule;
use super::{Jobs, NewJob, Queue, Schedule, ledger};
use crate::error::{Error, Result};
use crate::store::tables::schedules::{self, ScheduleRow};
use crate::store::{Tx, json, time};

/// The header in which a scheduled job carries its schedule's name.
pub const SCHEDULE_HEADER: &str = "rowwatch-schedule";

const SCHEDULES_AT_ONCE: usize = 64;
/// For a schedule that this process cannot read.
const RETRY_US: i64 = 60_000_000;

#[derive(Serialize, Deserialize)]
struct Definition {
    rule: Rule,
    job: Template,
}

/// A stored schedule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ScheduleInfo {
    /// Its name.
    pub name: String,
    /// The queue that it adds to.
    pub queue: String,
    /// The name of its jobs.
    pub job_name: String,
    /// Its pattern and zone, or its interval, for people to read.
    pub timing: String,
    /// Its next tick, unless it has ended.
    #[serde(serialize_with = "time::serialize")]
    pub next_at: Option<SystemTime>,
    /// The ticks so far, without those that were dropped after downtime.
    pub fired: u64,
    /// The number at which it ends.
    pub count: Option<u64>,
    /// Its labels.
    pub metadata: BTreeMap<String, String>,
}

/// Which schedules [`Jobs::schedules`] gives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ScheduleQuery {
    job_name: Option<String>,
    metadata: Vec<(String, String)>,
}

impl ScheduleQuery {
    /// Every schedule.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only those whose jobs have this name.
    pub fn job_name(mut self, name: impl Into<String>) -> Self {
        self.job_name = Some(name.into());
        self
    }

    /// Adds a label that a schedule must have.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.push((key.into(), value.into()));
        self
    }

    fn matches(&self, it: &ScheduleInfo) -> bool {
        self.job_name
            .as_ref()
            .is_none_or(|name| *name == it.job_name)
            && self
                .metadata
                .iter()
                .all(|(key, value)| it.metadata.get(key) == Some(value))
    }
}

impl Queue {
    /// Stores a schedule that adds `job` at each tick, while any worker of this queue runs.
    ///
    /// It replaces this queue's schedule of that name. If the timing is the same, the next tick and the
    /// count so far stay, so a program can call this each time it starts.
    pub fn upsert_schedule(&self, name: &str, schedule: &Schedule, job: &NewJob) -> Result<()> {
        json::check_name("schedule name", name)?;
        let (rule, job) = (schedule.checked()?, job.checked()?.clone());
        let definition = serde_json::to_string(&Definition {
            rule: rule.clone(),
            job,
        })?;
        self.store.change(|tx| {
            tx.lock(&format!("schedule:{name}"))?;
            let has_same_timing = |it: &ScheduleRow| {
                json::decode::<Definition>(&it.definition)
                    .is_ok_and(|it| it.rule.timing == rule.timing)
            };
            let (old, now) = (
                schedules::lock(tx, self.name(), name)?.filter(has_same_timing),
                tx.now()?,
            );
            let next_at = match (&old, rule.timing.next(now, now)?) {
                (None, None) => {
                    return Err(Error::invalid(
                        "cron pattern",
                        "it has no tick in the future",
                    ));
                }
                (old, next) => old.as_ref().and_then(|it| it.next_at).or(next),
            };
            let fired = old.map_or(0, |it| it.fired);
            let next_at = next_at.filter(|_| rule.count.is_none_or(|count| fired < count));
            let (name, queue) = (name.to_owned(), self.name().to_owned());
            schedules::save(
                tx,
                &ScheduleRow {
                    name,
                    queue,
                    next_at,
                    fired,
                    definition,
                },
            )
        })
    }

    /// Deletes one of this queue's schedules, and tells whether there was one. The jobs that it has
    /// added stay.
    pub fn delete_schedule(&self, name: &str) -> Result<bool> {
        json::check_key("schedule name", name)?;
        self.store
            .change(|tx| schedules::delete(tx, self.name(), name))
    }
}

impl Jobs {
    /// The schedules that match, by name.
    pub fn schedules(&self, query: ScheduleQuery) -> Result<Vec<ScheduleInfo>> {
        let mut found = Vec::new();
        for row in self.store.read(schedules::list)? {
            let Definition { rule, job } = json::decode(&row.definition)?;
            let status = ScheduleInfo {
                name: row.name,
                queue: row.queue,
                job_name: job.name,
                timing: rule.timing.to_string(),
                next_at: row.next_at.map(time::system),
                fired: row.fired,
                count: rule.count,
                metadata: rule.metadata,
            };
            found.extend(query.matches(&status).then_some(status));
        }
        Ok(found)
    }

    /// [`Queue::delete_schedule`], on whichever queue has a schedule of this name.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if several have.
    pub fn delete_schedule(&self, name: &str) -> Result<bool> {
        json::check_key("schedule name", name)?;
        self.store
            .change(|tx| match &schedules::queues_with(tx, name)?[..] {
                [] => Ok(false),
                [queue] => schedules::delete(tx, queue, name),
                queues => Err(Error::invalid(
                    "schedule name",
                    format!("the queues {queues:?} each have {name:?}: name the queue too"),
                )),
            })
    }
}

/// Adds the jobs of the ticks that are due, and tells whether there were any.
pub(super) fn fire_due(tx: &mut Tx<'_>, queue: &str, now: i64) -> Result<bool> {
    let due = schedules::lock_due(tx, queue, now, SCHEDULES_AT_ONCE)?;
    let mut has_fired = false;
    for mut row in due {
        match advance(&mut row, now) {
            Ok((mut job, ticks)) => {
                job.headers
                    .insert(SCHEDULE_HEADER.to_owned(), row.name.clone());
                let add = |tx: &mut Tx<'_>| {
                    ticks.into_iter().try_for_each(|tick| {
                        job.headers.insert(TICK_HEADER.to_owned(), time::text(tick));
                        ledger::add(tx, queue, &job, None, now).map(drop)
                    })
                };
                // An open transaction of the program's may have its dedup key. It stays due then.
                if tx.unless_blocked(add)?.is_none() {
                    continue;
                }
            }
            // It must not stop the queue's other work.
            Err(error) => {
                log::error!("cannot follow the schedule {:?}: {error}", row.name);
                row.next_at = Some(now + RETRY_US);
            }
        }
        schedules::save(tx, &row)?;
        has_fired = true;
    }
    Ok(has_fired)
}

/// Moves a schedule past `now`, and gives its job and the ticks to add it for.
fn advance(row: &mut ScheduleRow, now: i64) -> Result<(Template, Vec<i64>)> {
    let Definition { rule, job } = json::decode(&row.definition)?;
    let left = rule
        .count
        .map_or(u64::MAX, |count| count.saturating_sub(row.fired));
    let (mut ticks, mut next) = (Vec::new(), row.next_at);
    while let Some(tick) = next.filter(|&at| at <= now) {
        let is_fired = (ticks.len() as u64) < left.min(rule.catch_up.into());
        ticks.extend(is_fired.then_some(tick));
        next = rule
            .timing
            .next(tick, if is_fired { tick } else { now })?
            .filter(|&at| at > tick);
    }
    row.fired += ticks.len() as u64;
    row.next_at = next.filter(|_| (ticks.len() as u64) < left);
    Ok((job, ticks))
}
