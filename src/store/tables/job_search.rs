//! Finds jobs by their queue and state, in the order of their ids.
//!
//! No index has that order, since each one slows every job down. Reading the table in order is quick
//! where many jobs match, and sorting the matches from an index is quick where few do. So a search
//! tries both, with a budget that grows until one of them succeeds.

use std::collections::VecDeque;

use super::jobs::{self, State};
use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::Param;

const FIRST_BUDGET: usize = 1024;

/// What a job of some state must also satisfy.
#[derive(Clone, Copy)]
pub(crate) enum Condition {
    None,
    FinishedBy(i64),
    TimerBy(i64),
}

pub(crate) struct Search {
    queue: Option<String>,
    /// The matches up to this id have been found.
    after: u64,
    through: u64,
    budget: usize,
    found: VecDeque<u64>,
}

impl Search {
    pub fn new(queue: Option<&str>, after: u64, through: u64) -> Self {
        Self {
            queue: queue.map(str::to_owned),
            after,
            through,
            budget: FIRST_BUDGET,
            found: VecDeque::new(),
        }
    }

    /// Gives up to `most` of the next ids, and none at the end. A job may have changed since it was found.
    pub fn next(
        &mut self,
        tx: &mut Tx<'_>,
        states: &[(State, Condition)],
        most: usize,
    ) -> Result<Vec<u64>> {
        while self.found.is_empty() && !states.is_empty() {
            let is_at_end = self.scan(tx, states)?;
            if is_at_end || self.found.len() >= self.budget / 8 || self.look_up(tx, states)? {
                break;
            }
            self.budget *= 4;
        }
        Ok(self.found.drain(..most.min(self.found.len())).collect())
    }

    /// Reads the next rows of the table, and tells whether they were the last.
    fn scan(&mut self, tx: &mut Tx<'_>, states: &[(State, Condition)]) -> Result<bool> {
        let mut params = vec![self.after.into(), self.through.into(), self.budget.into()];
        let tests = Vec::from_iter(states.iter().map(|&it| test(it, &mut params))).join(" OR ");
        let of_queue = self.of_queue(&mut params).unwrap_or("1 = 1".to_owned());
        let sql = format!(
            "SELECT id, CASE WHEN {of_queue} AND ({tests}) THEN id END FROM rowwatch_jobs \
             WHERE id > ?1 AND id <= ?2 ORDER BY id {}",
            tx.syntax().limit(3)
        );
        let rows: Vec<(u64, Option<u64>)> =
            tx.all(&sql, &params, |it| Ok((it.get()?, it.get()?)))?;
        self.found.extend(rows.iter().filter_map(|it| it.1));
        self.after = rows.last().map_or(self.after, |it| it.0);
        Ok(rows.len() < self.budget)
    }

    /// Takes every match from the indexes, unless there are too many.
    fn look_up(&mut self, tx: &mut Tx<'_>, states: &[(State, Condition)]) -> Result<bool> {
        let mut ids: Vec<u64> = Vec::new();
        for &state in states {
            let mut params = vec![(self.budget - ids.len()).into()];
            let of_queue = self
                .of_queue(&mut params)
                .unwrap_or_else(|| jobs::of_each_queue(tx));
            // Without an index's order, a planner that expects many matches would scan the table.
            let order = match state.1 {
                Condition::FinishedBy(_) => "finished_at",
                Condition::None | Condition::TimerBy(_) => "name",
            };
            let sql = format!(
                "SELECT id FROM rowwatch_jobs WHERE {of_queue} AND {} ORDER BY queue, {order} {}",
                test(state, &mut params),
                tx.syntax().limit(1)
            );
            ids.extend(tx.all(&sql, &params, |it| it.get::<u64>())?);
            if ids.len() == self.budget {
                return Ok(false);
            }
        }
        ids.retain(|&it| it > self.after && it <= self.through);
        ids.sort_unstable();
        self.after = ids.last().copied().unwrap_or(self.after);
        self.found.extend(ids);
        Ok(true)
    }

    fn of_queue<'a>(&'a self, params: &mut Vec<Param<'a>>) -> Option<String> {
        params.push(self.queue.as_ref()?.into());
        Some(format!("queue = ?{}", params.len()))
    }
}

fn test((state, condition): (State, Condition), params: &mut Vec<Param<'_>>) -> String {
    let has_state = format!("state = '{}'", state.text());
    let (column, time) = match condition {
        Condition::None => return has_state,
        Condition::FinishedBy(time) => ("finished_at", time),
        Condition::TimerBy(time) => ("timer_at", time),
    };
    params.push(time.into());
    format!("{has_state} AND {column} <= ?{}", params.len())
}
