//! Reads a store that has an older format, because it was opened read-only and cannot be migrated.
//!
//! A statement that only reads names its table through [`Tx::source`], and then finds every column
//! of the current format. Nothing is written to an older format.

use std::sync::atomic::Ordering;

use super::Tx;
use super::schema::{self, FORMAT};
use crate::error::{Error, Result};

/// A table that a later format has added or widened.
#[derive(Clone, Copy)]
pub(super) struct Source {
    table: &'static str,
    since: u32,
    /// A subquery that gives the same columns in the formats before.
    stand_in: &'static str,
}

pub(super) const CURSORS: Source = Source {
    table: "rowwatch_cursors",
    since: 2,
    stand_in: "(SELECT *, CAST(NULL AS BIGINT) AS excused, CAST(NULL AS BIGINT) AS pending, \
        CAST(NULL AS BIGINT) AS success_at, NULL AS success_answer, NULL AS error_answer \
        FROM rowwatch_cursors) AS rowwatch_cursors",
};
pub(super) const JOBS: Source = Source {
    table: "rowwatch_jobs",
    since: 2,
    stand_in: "(SELECT *, CAST(NULL AS BIGINT) AS ready_at FROM rowwatch_jobs) AS rowwatch_jobs",
};
pub(super) const QUEUES: Source = Source {
    table: "rowwatch_queues",
    since: 2,
    stand_in: "(SELECT *, NULL AS defaults FROM rowwatch_queues) AS rowwatch_queues",
};
/// In format 1, a role that reads jobs needs no right to read queues.
pub(super) const QUEUE_DEFAULTS: Source = Source {
    stand_in: "(SELECT '' AS name, NULL AS defaults) AS rowwatch_queues",
    ..QUEUES
};
pub(super) const STEPS: Source = Source {
    table: "rowwatch_steps",
    since: 2,
    stand_in: "(SELECT *, CAST(NULL AS BIGINT) AS time FROM rowwatch_steps) AS rowwatch_steps",
};
pub(super) const SPARED_TYPES: Source = Source {
    table: "rowwatch_spared_types",
    since: 2,
    stand_in: "(SELECT '' AS type, 0 AS pruned WHERE 0 = 1) AS rowwatch_spared_types",
};
pub(super) const COUNTERS: Source = Source {
    table: "rowwatch_counters",
    since: 2,
    stand_in: "(SELECT '' AS name, '' AS owner, 0 AS value WHERE 0 = 1) AS rowwatch_counters",
};
pub(super) const FINISHED_JOBS: Source = Source {
    table: "rowwatch_finished_jobs",
    since: 3,
    stand_in: "(SELECT queue, state, count(*) AS jobs FROM rowwatch_jobs \
        WHERE state IN ('completed', 'failed', 'cancelled') GROUP BY queue, state) AS rowwatch_finished_jobs",
};

/// What a later format has added, and no subquery can stand in for.
#[derive(Clone, Copy)]
pub(super) enum Addition {
    /// The index of events by their time.
    TimeIndex,
    /// What a driver needs in order to catch up, and to mend a store that has moved.
    Upkeep,
}

impl Tx<'_> {
    /// What to write after FROM.
    pub(super) fn source(&mut self, source: Source) -> Result<&'static str> {
        Ok(match self.format()? < source.since {
            true => source.stand_in,
            false => source.table,
        })
    }

    /// The same for any table, by its name.
    pub(super) fn source_named<'t>(&mut self, table: &'t str) -> Result<&'t str> {
        let sources = [CURSORS, JOBS, QUEUES, STEPS, SPARED_TYPES, COUNTERS];
        let source = sources.into_iter().find(|it| it.table == table);
        source.map_or(Ok(table), |it| self.source(it))
    }

    pub(super) fn has(&mut self, addition: Addition) -> Result<bool> {
        let since = match addition {
            Addition::TimeIndex | Addition::Upkeep => 2,
        };
        Ok(self.format()? >= since)
    }

    pub(super) fn require_current_format(&mut self) -> Result<()> {
        let problem = "it has an older format, which this connection may not migrate: run `rowwatch migrate` as its owner";
        match self.format()? < FORMAT {
            true => Err(Error::invalid("store", problem)),
            false => Ok(()),
        }
    }

    /// Another process may migrate an older store at any time, so its format is read anew.
    fn format(&mut self) -> Result<u32> {
        match self.store.may_be_old.load(Ordering::Relaxed) {
            true => schema::format(self),
            false => Ok(FORMAT),
        }
    }
}
