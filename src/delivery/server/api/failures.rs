//! `/api/failures`: searches dead letters and failed jobs, and acts on exactly those that are named.

use serde::{Deserialize, Serialize};

use super::{Answer, Call, no_route, only};
use crate::delivery::server::http::Response;
use crate::error::{Error, Result};
#[cfg(feature = "jobs")]
use crate::jobs::failed;
use crate::store::tables::failures::{self, Kind, Search};
use crate::store::{Store, Tx, json};

/// The most that `ids` gives. That many fit in the body of a request.
const MAX_IDS: usize = 10_000;
/// Other writers get their turn between two transactions.
const ROWS_PER_TRANSACTION: usize = 100;

/// Takes a row's id and the time of its failure, and gives the ids of the rows that it has changed.
type Action = fn(&mut Tx<'_>, u64, i64) -> Result<Vec<u64>>;

#[derive(Deserialize)]
struct Choice {
    id: u64,
    failed_at: String,
}

#[derive(Default, Serialize)]
struct Outcome {
    done: Vec<u64>,
    refused: Vec<Refusal>,
}

#[derive(Serialize)]
struct Refusal {
    id: u64,
    error: String,
}

pub(super) fn answer(call: &Call<'_>) -> Answer {
    let (kind, retry, delete): (Kind, Action, Action) = match call.path.get(1) {
        Some(&"dead-letters") => (
            Kind::DeadLetters,
            |tx, id, at| {
                Ok(Vec::from_iter(
                    failures::replay_letter(tx, id, at)?.then_some(id),
                ))
            },
            |tx, id, at| {
                Ok(Vec::from_iter(
                    failures::delete_letter(tx, id, at)?.then_some(id),
                ))
            },
        ),
        #[cfg(feature = "jobs")]
        Some(&"jobs") => (Kind::Jobs, failed::retry, |tx, id, at| {
            Ok(Vec::from_iter(failed::delete(tx, id, at)?.then_some(id)))
        }),
        _ => return no_route(),
    };
    let store = &call.streams.journal.store;
    let before = call.number("before")?.unwrap_or(u64::MAX);
    match (call.method, &call.path[2..]) {
        ("GET", []) => {
            let (search, limit) = (search(call)?, call.limit()?);
            let (total, items) = store.read(|tx| {
                Ok((
                    search.count(tx, kind)?,
                    search.summaries(tx, kind, before, limit)?,
                ))
            })?;
            Response::json(&serde_json::json!({"total": total, "items": items}))
        }
        ("GET", ["ids"]) => {
            // A misspelt filter would widen what is then retried or deleted.
            call.allow_only(&["source", "id", "text", "before"])?;
            let search = search(call)?;
            Response::json(&store.read(|tx| search.occurrences(tx, kind, before, MAX_IDS))?)
        }
        ("POST", [verb @ ("retry" | "delete")]) => {
            let (action, mut outcome) = (
                if *verb == "retry" { retry } else { delete },
                Outcome::default(),
            );
            let chosen = call
                .parsed_body::<Vec<Choice>>()?
                .into_iter()
                .map(Choice::parsed);
            for part in chosen
                .collect::<Result<Vec<_>>>()?
                .chunks(ROWS_PER_TRANSACTION)
            {
                outcome.apply(store, action, part)?;
            }
            Response::json(&outcome)
        }
        (_, [] | ["ids"]) => only("GET"),
        (_, ["retry" | "delete"]) => only("POST"),
        _ => no_route(),
    }
}

fn search(call: &Call<'_>) -> Result<Search> {
    let text = |name| {
        let value = call.parameter(name);
        value
            .iter()
            .try_for_each(|it| json::check_key(name, it))
            .map(|()| value.clone())
    };
    Ok(Search {
        source: text("source")?,
        id: call.number("id")?,
        text: text("text")?,
    })
}

impl Choice {
    fn parsed(self) -> Result<(u64, i64)> {
        match self.failed_at.parse::<jiff::Timestamp>() {
            Ok(time) => Ok((self.id, time.as_microsecond())),
            Err(_) => Err(Error::invalid(
                "failed_at",
                "must be a time as the list gives it",
            )),
        }
    }
}

impl Outcome {
    /// A row that is refused rolls its transaction back, so the rows are then taken one at a time.
    fn apply(&mut self, store: &Store, action: Action, rows: &[(u64, i64)]) -> Result<()> {
        let changed: Result<Vec<Vec<u64>>> =
            store.change(|tx| rows.iter().map(|&(id, at)| action(tx, id, at)).collect());
        match (changed, rows) {
            (Ok(ids), _) => self.done.extend(ids.concat()),
            (Err(error @ Error::InvalidArgument { .. }), &[(id, _)]) => {
                self.refused.push(Refusal {
                    id,
                    error: error.to_string(),
                })
            }
            (Err(Error::InvalidArgument { .. }), _) => {
                for row in rows.chunks(1) {
                    self.apply(store, action, row)?;
                }
            }
            (Err(error), _) => return Err(error),
        }
        Ok(())
    }
}
