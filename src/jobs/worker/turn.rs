//! A worker's two visits to the database: a read that asks whether anything is due, and one write
//! that does all of it.

use std::time::Instant;

use super::claims;
use super::handlers::{Ended, Handlers};
use crate::error::Result;
use crate::jobs::error::Halt;
use crate::jobs::record::{Claim, Record};
use crate::jobs::{Job, Queue, ledger, ticks};
use crate::store::tables::counters::{self, Counter};
use crate::store::tables::jobs::{self, State};
use crate::store::tables::{queues, schedules, steps};
use crate::store::{Tx, time};

const TIMERS_AT_ONCE: usize = 256;
const LOOK_AGAIN_US: i64 = 1_000_000;

/// What the worker brings.
pub(super) struct Visit<'a> {
    pub queue: &'a Queue,
    pub handlers: &'a Handlers,
    pub lease: i64,
    pub free_threads: usize,
    /// The claims whose outcomes are not committed yet.
    pub held: &'a [Claim],
    pub ended: &'a [Ended],
    /// How the jobs have finished that are not in the counters yet.
    pub uncounted: Finished,
    /// A busy worker adds them to the counters only now and then, since all of a queue's workers
    /// would wait for that row.
    pub is_count_due: bool,
}

/// A number for each of `OUTCOMES`.
pub(super) type Finished = [usize; 3];
const OUTCOMES: [State; 3] = [State::Completed, State::Failed, State::Cancelled];

pub(super) struct Survey {
    pub lost: Vec<Claim>,
    /// Microseconds until a turn has something to do.
    pub due_in: Option<i64>,
}

pub(super) struct Turn {
    /// No lease that it has written counts from before this.
    pub began: Instant,
    pub started: Vec<(Claim, Job)>,
    /// The jobs that have completed, or failed an attempt.
    pub news: Vec<Job>,
    pub has_written: bool,
    pub uncounted: Finished,
}

impl Visit<'_> {
    pub fn survey(&self, tx: &mut Tx<'_>) -> Result<Survey> {
        let (queue, now) = (self.queue.name(), tx.now()?);
        let (mut lost, mut expiry) = (self.held.to_vec(), None);
        if !lost.is_empty() {
            for (id, number, until) in jobs::running_claims(tx, queue)? {
                if let Some(index) = lost.iter().position(|it| *it == Claim { id, number }) {
                    lost.swap_remove(index);
                    expiry = expiry.or(until.filter(|&at| at <= now));
                }
            }
        }
        let settings = queues::settings(tx, queue)?;
        let (room, mut opens_at) = claims::room(tx, queue, settings, self.free_threads, now)?;
        if room > 0 && !claims::ready_names(tx, queue, self.handlers, 1)?.is_empty() {
            opens_at = Some(now);
        }
        let times = [
            opens_at,
            expiry,
            jobs::next_timer(tx, queue)?,
            schedules::next_tick(tx, queue)?,
        ];
        let due_in = times
            .into_iter()
            .flatten()
            .min()
            .map(|at| at.saturating_sub(now));
        Ok(Survey { lost, due_in })
    }

    pub fn turn(&self, tx: &mut Tx<'_>) -> Result<Turn> {
        let queue = self.queue.name();
        let settings = queues::settings(tx, queue)?;
        if settings.max_running.is_some() || settings.rate.is_some() {
            self.queue.lock(tx)?;
        }
        let mut turn = Turn {
            began: Instant::now(),
            started: Vec::new(),
            news: Vec::new(),
            has_written: false,
            uncounted: self.uncounted,
        };
        let now = tx.now()?;
        for ended in self.ended {
            self.end_run(tx, &mut turn, ended, now)?;
        }
        // After a jump of the clock, we know better than a lease that we are alive.
        for id in self.expired_claims(tx, now)? {
            if let Some(row) = jobs::lock_if_free(tx, id)? {
                turn.change(tx, Record::new(row), now, |it| self.renew_if_ours(it, now))?;
            }
        }
        for record in jobs::lock_due(tx, queue, now, TIMERS_AT_ONCE)?
            .into_iter()
            .map(Record::new)
        {
            turn.change(tx, record, now, |it| {
                self.renew_if_ours(it, now);
                it.pass_time(now);
            })?;
        }
        turn.has_written |= ticks::fire_due(tx, queue, now)?;

        let (room, _) = claims::room(tx, queue, settings, self.free_threads, now)?;
        for mut record in claims::lock_first(tx, queue, self.handlers, room)? {
            let claim = (!record.expire(now)).then(|| record.claim(now, self.lease));
            turn.save(tx, &mut record, now)?;
            if let Some((_, window)) = claim.and(settings.rate) {
                queues::note_start(tx, queue, now, now - window)?;
            }
            turn.started.extend(claim.map(|claim| (claim, Job(record))));
        }
        if self.is_count_due || turn.started.is_empty() {
            let counts = OUTCOMES
                .into_iter()
                .zip(std::mem::take(&mut turn.uncounted));
            counts
                .filter(|it| it.1 > 0)
                .try_for_each(|(state, count)| {
                    counters::add(tx, Counter::Jobs(state), queue, count)
                })?;
        }
        Ok(turn)
    }

    /// A busy worker does not look, since it comes here for each job.
    fn expired_claims(&self, tx: &mut Tx<'_>, now: i64) -> Result<Vec<u64>> {
        if self.held.is_empty() || !self.ended.is_empty() {
            return Ok(Vec::new());
        }
        let running = jobs::running_claims(tx, self.queue.name())?.into_iter();
        let expired = running.filter(|&(id, number, until)| {
            until <= Some(now) && self.held.contains(&Claim { id, number })
        });
        Ok(expired.map(|it| it.0).collect())
    }

    fn renew_if_ours(&self, record: &mut Record, now: i64) {
        if record
            .holder()
            .is_some_and(|claim| self.held.contains(&claim))
        {
            record.renew(now, self.lease);
        }
    }

    fn end_run(
        &self,
        tx: &mut Tx<'_>,
        turn: &mut Turn,
        Ended { claim, outcome, at }: &Ended,
        now: i64,
    ) -> Result<()> {
        // When to run it again although it has asked to wait for a signal.
        let mut look_again_at = None;
        if let Err(Halt::Suspended {
            signal: Some(signal),
            ..
        }) = outcome
        {
            let queue = self.queue.name();
            look_again_at = match tx.unless_blocked(|tx| ledger::lock_signal(tx, queue, signal))? {
                Some(()) => match steps::signal(tx, queue, signal)? {
                    Some(_) => Some(ledger::wake_at(tx, claim.id, signal, now)?),
                    None => None,
                },
                // An open transaction of the program's is raising it, and may or may not commit.
                None => Some(now + LOOK_AGAIN_US),
            };
        }
        let Some(record) = ledger::lock_held(tx, *claim)? else {
            log::info!(
                "job {} is no longer this worker's, so its outcome is dropped",
                claim.id
            );
            return Ok(());
        };
        // The wait for the database does not count against the job's limits on time.
        let returned_at = now - time::micros(turn.began.saturating_duration_since(*at));
        turn.change(tx, record, now, |it| {
            it.end_run(returned_at, outcome);
            if let Some(at) = look_again_at {
                it.cut_sleep_short(at);
            }
        })
    }
}

impl Turn {
    fn save(&mut self, tx: &mut Tx<'_>, record: &mut Record, now: i64) -> Result<()> {
        self.has_written = true;
        for (state, count) in OUTCOMES.into_iter().zip(&mut self.uncounted) {
            *count += usize::from(record.has_just_finished() && record.row.state == state);
        }
        ledger::save_uncounted(tx, record, now)
    }

    fn change(
        &mut self,
        tx: &mut Tx<'_>,
        mut record: Record,
        now: i64,
        change: impl FnOnce(&mut Record),
    ) -> Result<()> {
        let (state, failures) = (record.row.state, record.row.failures);
        change(&mut record);
        self.save(tx, &mut record, now)?;
        if record.row.failures > failures
            || (state, record.row.state) == (State::Running, State::Completed)
        {
            self.news.push(Job(record));
        }
        Ok(())
    }
}
