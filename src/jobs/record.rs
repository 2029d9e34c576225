//! The rules by which a job changes its state. They know no database and no clock.
//!
//! ```text
//! delayed -> ready -> running -> completed
//!    ^         ^       |  |  '-> failed      any unfinished state -> cancelled
//!    |         '- sleeping |
//!    '------- retry -------'
//! ```

use std::time::Duration;

use super::error::Halt;
use crate::store::tables::jobs::{JobRow, State};
use crate::store::tables::options::Options;
use crate::store::{Backoff, time};

const DEFAULT_ATTEMPTS: u32 = 3;

/// A lease may have run out only because the database was locked or away, for its holder as for us.
/// So whoever first finds it expired leaves the holder this long to renew it.
const GRACE_US: i64 = 1_000_000;

/// One claim of one job. Only its holder may renew the lease or say how the run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Claim {
    pub id: u64,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub row: JobRow,
    options: Options,
    /// Stored as a timer that is later than the end of the lease.
    grace_until: Option<i64>,
    /// It has finished since it was read.
    has_just_finished: bool,
}

impl Record {
    pub fn new(row: JobRow) -> Self {
        let options = Options::read(Some(&row.options)).or(Options::read(row.defaults.as_deref()));
        Self::with_options(row, options)
    }

    pub fn with_options(row: JobRow, options: Options) -> Self {
        let is_past_lease = |at: &i64| row.state == State::Running && Some(*at) > row.until_at;
        Self {
            has_just_finished: false,
            grace_until: row.timer_at.filter(is_past_lease),
            row,
            options,
        }
    }

    /// For showing. A job is past its limit on time even if no worker has written that down.
    pub fn as_of(row: JobRow, now: i64) -> Self {
        let mut record = Self::new(row);
        record.expire(now);
        record
    }

    pub fn max_attempts(&self) -> u32 {
        self.options.max_attempts.unwrap_or(DEFAULT_ATTEMPTS)
    }

    pub fn is_finished(&self) -> bool {
        self.row.finished_at.is_some()
    }

    pub fn has_just_finished(&self) -> bool {
        self.has_just_finished && self.is_finished()
    }

    pub fn appends_outcome(&self) -> bool {
        self.options.appends_outcome
    }

    /// The current claim, while it is running.
    pub fn holder(&self) -> Option<Claim> {
        let (id, number) = (self.row.id, self.row.claims);
        (self.row.state == State::Running).then_some(Claim { id, number })
    }

    /// When it will be cancelled if it stays as it is, and why.
    pub fn limit(&self) -> Option<(i64, &'static str)> {
        let (from, allowed, reason) = match self.row.started_at {
            _ if self.is_finished() => return None,
            None => (
                self.row.due_at,
                self.options.max_wait_us?,
                "it waited too long to start",
            ),
            Some(at) => (at, self.options.max_duration_us?, "it ran too long in all"),
        };
        Some((from.saturating_add(allowed), reason))
    }

    /// The next time at which [`pass_time`](Self::pass_time) changes it, or it is removed.
    pub fn timer(&self) -> Option<i64> {
        let limit = self.limit().map(|(at, _)| at);
        [
            self.grace_until.or(self.row.until_at),
            limit,
            self.timeout_at(),
            self.removal_at(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn removal_at(&self) -> Option<i64> {
        let is_removed = self.options.remove_on_completion && self.row.state == State::Completed;
        let kept = if is_removed { 0 } else { self.options.keep_us? };
        Some(self.row.finished_at?.saturating_add(kept))
    }

    pub fn claim(&mut self, now: i64, lease: i64) -> Claim {
        self.enter(State::Running, Some(now + lease));
        self.row.claims += 1;
        self.row.claimed_at = Some(now);
        self.row.started_at.get_or_insert(now);
        Claim {
            id: self.row.id,
            number: self.row.claims,
        }
    }

    pub fn renew(&mut self, now: i64, lease: i64) {
        (self.row.until_at, self.grace_until) = (Some(now + lease), None);
    }

    /// The handler has returned.
    pub fn end_run(&mut self, now: i64, outcome: &Result<String, Halt>) {
        if self.expire(now) || self.time_out(now) {
            return;
        }
        match outcome {
            Ok(result) => {
                self.finish(State::Completed, now, None);
                self.row.result = Some(result.clone());
            }
            Err(Halt::Failed {
                error,
                is_permanent,
            }) => self.fail(now, error, *is_permanent),
            Err(Halt::HandedBack { reason }) => {
                self.enter(State::Ready, None);
                self.row.error = Some(reason.clone());
            }
            Err(Halt::Suspended { until, signal }) => {
                self.enter(State::Sleeping, *until);
                self.row.awaits.clone_from(signal);
            }
        }
    }

    pub fn pass_time(&mut self, now: i64) {
        if self.expire(now) || self.time_out(now) || self.row.until_at.is_none_or(|at| at > now) {
            return;
        }
        match self.row.state {
            State::Running if *self.grace_until.get_or_insert(now + GRACE_US) > now => {}
            State::Running => {
                self.fail(now, "its lease expired: the worker died or stalled", false)
            }
            _ => self.wake(),
        }
    }

    pub fn cut_sleep_short(&mut self, at: i64) {
        if self.row.state == State::Sleeping {
            self.row.until_at = Some(self.row.until_at.map_or(at, |until| until.min(at)));
        }
    }

    pub fn wake(&mut self) {
        if matches!(self.row.state, State::Delayed | State::Sleeping) {
            self.enter(State::Ready, None);
        }
    }

    /// Cancels it if it is past its limit on time.
    pub fn expire(&mut self, now: i64) -> bool {
        let passed = self.limit().filter(|&(at, _)| at <= now);
        passed.is_some_and(|(at, reason)| self.cancel(at, reason))
    }

    pub fn cancel(&mut self, now: i64, reason: &str) -> bool {
        let is_unfinished = !self.is_finished();
        if is_unfinished {
            self.finish(State::Cancelled, now, Some(reason));
        }
        is_unfinished
    }

    /// Gives `false` unless it has failed or was cancelled.
    pub fn retry(&mut self, now: i64) -> bool {
        let can = matches!(self.row.state, State::Failed | State::Cancelled);
        if can {
            self.enter(State::Ready, None);
            let row = &mut self.row;
            (row.failures, row.due_at, row.started_at, row.finished_at) = (0, now, None, None);
        }
        can
    }

    fn timeout_at(&self) -> Option<i64> {
        self.holder()?;
        Some(
            self.row
                .claimed_at?
                .saturating_add(self.options.timeout_us?),
        )
    }

    fn time_out(&mut self, now: i64) -> bool {
        let is_late = self.timeout_at().is_some_and(|at| at <= now);
        if is_late {
            self.fail(now, "it timed out", false);
        }
        is_late
    }

    fn fail(&mut self, now: i64, error: &str, is_permanent: bool) {
        self.row.failures = self.row.failures.saturating_add(1);
        if is_permanent || self.row.failures >= self.max_attempts() {
            return self.finish(State::Failed, now, Some(error));
        }
        let default = || {
            Backoff::exponential(Duration::from_secs(1), Duration::from_secs(3600)).with_jitter()
        };
        match time::micros(
            self.options
                .backoff
                .map_or_else(default, Backoff)
                .pause(self.row.failures),
        ) {
            0 => self.enter(State::Ready, None),
            pause => self.enter(State::Delayed, Some(now + pause)),
        }
        self.row.error = Some(error.to_owned());
    }

    fn finish(&mut self, state: State, now: i64, error: Option<&str>) {
        self.enter(state, None);
        self.has_just_finished = true;
        (self.row.finished_at, self.row.error) = (Some(now), error.map(str::to_owned));
    }

    fn enter(&mut self, state: State, until: Option<i64>) {
        (self.row.state, self.row.until_at, self.row.awaits) = (state, until, None);
        self.grace_until = None;
    }
}
