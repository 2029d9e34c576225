//! `rowwatch_counters`.

use std::collections::HashMap;

use super::jobs::State;
use crate::error::Result;
use crate::store::Tx;
use crate::store::older_formats::COUNTERS;
use crate::store::sql::params;

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// The jobs of a queue that have finished in this state.
    Jobs(State),
    /// The dead letters that a consumer has made.
    DeadLetters,
}

impl Counter {
    fn name(self) -> &'static str {
        match self {
            Self::Jobs(state) => state.text(),
            Self::DeadLetters => "dead letters",
        }
    }
}

pub(crate) fn add(tx: &mut Tx<'_>, counter: Counter, owner: &str, count: usize) -> Result<()> {
    let sql = &format!(
        "INSERT INTO rowwatch_counters VALUES (?1, ?2, ?3) {}",
        (tx.syntax().or_update)("name, owner", "value = rowwatch_counters.value + ?3")
    );
    tx.execute(sql, params![counter.name(), owner, count])
        .map(drop)
}

pub(crate) fn by_owner(tx: &mut Tx<'_>, counter: Counter) -> Result<HashMap<String, u64>> {
    let sql = format!(
        "SELECT owner, value FROM {} WHERE name = ?1",
        tx.source(COUNTERS)?
    );
    let counts = tx.all(&sql, params![counter.name()], |it| {
        Ok((it.get()?, it.get()?))
    })?;
    Ok(counts.into_iter().collect())
}
