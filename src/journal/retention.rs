//! Deletes old events.

use std::time::Duration;

use super::Journal;
use crate::error::Result;
use crate::store::tables::{cursors, events};
use crate::store::{Tx, time};

/// Other writers get their turn between transactions of this many events.
const EVENTS_AT_ONCE: u64 = 10_000;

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
            Rule::KeepLast(count) => Ok(events::before_newest(tx, count)?.unwrap_or(0)),
            Rule::OlderThan(age) => {
                let cutoff = tx.now()? - time::micros(age);
                let head = events::bounds(tx)?.head;
                Ok(events::span(tx, cutoff, i64::MAX)?.map_or(head, |newer| newer.start() - 1))
            }
        }
    }
}

impl Journal {
    /// Deletes old events, and gives how many. Unless forced, it spares those that a cursor has
    /// not passed.
    pub fn prune(&self, prune: Prune) -> Result<u64> {
        let through = self.store.read(|tx| prune.last_to_go(tx))?;
        let mut total = 0;
        loop {
            let deleted = self.store.change(|tx| {
                let slowest = cursors::slowest(tx)?.filter(|_| !prune.is_forced);
                events::prune(tx, through.min(slowest.unwrap_or(u64::MAX)), EVENTS_AT_ONCE)
            })?;
            total += deleted;
            if deleted < EVENTS_AT_ONCE {
                return Ok(total);
            }
        }
    }
}
