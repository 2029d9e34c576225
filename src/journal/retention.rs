//! Deletes old events.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use super::Journal;
use crate::error::{Error, Result};
use crate::store::tables::{cursors, events, pruning};
use crate::store::{Tx, json, take_turns, time};

/// The most in one transaction, if there is time for them.
const EVENTS_AT_ONCE: u64 = 10_000;

/// Events can be of any size, so the number in a step follows the time that steps take.
const FIRST_STEP: u64 = 8;
const LARGEST_STEP: u64 = 1000;
const STEP_TIME: Duration = Duration::from_millis(5);

const MAX_SPARED_TYPES: usize = 1000;

/// Which events to delete. They are always the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Prune {
    rule: Rule,
    is_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    OlderThan(Duration),
    KeepLast(u64),
}

impl Prune {
    /// The events before the first one that is not older than this.
    pub fn older_than(age: Duration) -> Self {
        let (rule, is_forced) = (Rule::OlderThan(age), false);
        Self { rule, is_forced }
    }

    /// All but this many.
    pub fn keep_last(events: u64) -> Self {
        let (rule, is_forced) = (Rule::KeepLast(events), false);
        Self { rule, is_forced }
    }

    /// Also the events that a cursor has not passed. Its reader then gets
    /// [`Error::Pruned`](crate::Error::Pruned) until it is reset.
    pub fn force(mut self) -> Self {
        self.is_forced = true;
        self
    }

    /// The numbers of the events to delete, but for the spared ones among them.
    fn range(self, tx: &mut Tx<'_>, spared: &[&str]) -> Result<Range<u64>> {
        let Some(first) = pruning::oldest_unspared(tx, spared)? else {
            return Ok(0..0);
        };
        let head = events::bounds(tx)?.head;
        let end = self.held_back(tx, head + 1)?;
        Ok(first..match self.rule {
            _ if end <= first => end,
            Rule::KeepLast(count) => {
                pruning::before_newest(tx, count, first)?.map_or(0, |it| end.min(it + 1))
            }
            Rule::OlderThan(age) => {
                let cutoff = tx.now()? - time::micros(age);
                pruning::first_since(tx, first..end, cutoff)?.unwrap_or(end)
            }
        })
    }

    /// Lowers the end of a range to the first event that a cursor has not passed.
    fn held_back(self, tx: &mut Tx<'_>, end: u64) -> Result<u64> {
        let slowest = cursors::slowest(tx)?.filter(|_| !self.is_forced);
        Ok(slowest.map_or(end, |it| end.min(it + 1)))
    }
}

impl Journal {
    /// Deletes old events, and gives how many. Unless forced, it spares those that a cursor has
    /// not passed.
    ///
    /// On a full disk it goes on in smaller steps, for which about 200 kB must be free.
    pub fn prune(&self, prune: Prune) -> Result<u64> {
        self.prune_sparing(prune, &[])
    }

    /// Like [`prune`](Self::prune), and keeps every event of up to 1,000 types. A query whose
    /// filters allow only these types still has its whole history, and gets no [`Error::Pruned`].
    ///
    /// Name the types each time, since a call that leaves one out deletes its old events.
    pub fn prune_sparing(&self, prune: Prune, types: &[&str]) -> Result<u64> {
        if types.len() > MAX_SPARED_TYPES {
            return Err(Error::invalid("spared types", "over the limit of 1,000"));
        }
        types
            .iter()
            .try_for_each(|it| json::check_name("event type", it))?;
        self.store.try_to_catch_up()?;
        let mut rest = self.store.read(|tx| prune.range(tx, types))?;
        if rest.is_empty() {
            return Ok(0);
        }
        let (mut at_once, mut step, mut total) = (EVENTS_AT_ONCE, FIRST_STEP, 0);
        take_turns(|turn| {
            let outcome = self.store.change(|tx| {
                tx.lock("pruning")?;
                let end = prune.held_back(tx, rest.end)?;
                let (mut next, mut left, mut deleted) = (rest.start, at_once, 0);
                while left > 0 && turn.has_time() {
                    let (began, count) = (Instant::now(), step.min(left));
                    let Some(part) = pruning::first_of(tx, next..end, count)? else {
                        return Ok((rest.end, deleted));
                    };
                    (next, left) = (part.end, left - count);
                    deleted += pruning::delete(tx, part, types)?;
                    step = match began.elapsed() < STEP_TIME || self.store.is_remote() {
                        true => LARGEST_STEP.min(2 * step),
                        false => FIRST_STEP.max(step / 2),
                    };
                }
                Ok((next, deleted))
            });
            match outcome {
                Ok((next, deleted)) => (rest.start, total) = (next, total + deleted),
                Err(error) if error.is_disk_full() && at_once > 1 => at_once /= 2,
                Err(error) => return Err(error),
            }
            if at_once < EVENTS_AT_ONCE {
                self.store.reuse_log()?;
            }
            Ok(match rest.is_empty() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            })
        })?;
        Ok(total)
    }
}
