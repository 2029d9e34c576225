//! Deletes old events.

use std::time::Duration;

use super::Journal;
use crate::error::{Error, Result};
use crate::store::tables::{cursors, events, pruning, times};
use crate::store::{Tx, json, time};

/// Other writers get their turn between transactions of this many events.
const EVENTS_AT_ONCE: u64 = 10_000;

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

    fn last_to_go(self, tx: &mut Tx<'_>) -> Result<u64> {
        match self.rule {
            Rule::KeepLast(count) => Ok(pruning::before_newest(tx, count)?.unwrap_or(0)),
            Rule::OlderThan(age) => {
                let cutoff = tx.now()? - time::micros(age);
                let head = events::bounds(tx)?.head;
                Ok(times::span(tx, cutoff, i64::MAX)?.map_or(head, |newer| newer.start() - 1))
            }
        }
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
        let through = self.store.read_journal(|tx| prune.last_to_go(tx))?;
        let (mut next, mut at_once, mut total) = (0, EVENTS_AT_ONCE, 0);
        loop {
            let step = self.store.change(|tx| {
                tx.lock("pruning")?;
                let slowest = cursors::slowest(tx)?.filter(|_| !prune.is_forced);
                let end = through.min(slowest.unwrap_or(u64::MAX)) + 1;
                let part = pruning::first_of(tx, next..end, at_once)?;
                part.map(|it| Ok((it.end, pruning::delete(tx, it, types)?)))
                    .transpose()
            });
            match step {
                Ok(Some((end, deleted))) => (next, total) = (end, total + deleted),
                Ok(None) => return Ok(total),
                Err(error) if error.is_disk_full() && at_once > 1 => at_once /= 2,
                Err(error) => return Err(error),
            }
            if at_once < EVENTS_AT_ONCE {
                self.store.reuse_log()?;
            }
        }
    }
}
