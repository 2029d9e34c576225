//! `/api/events` and `/api/dead-letters`.

use super::{Answer, Call, count, no_route, number, only};
use crate::delivery::server::events;
use crate::delivery::server::http::Response;
use crate::error::Error;
use crate::journal::{DeadLetter, Query};
use crate::store::tables::{dead_letters, failures};

pub(super) fn answer(call: &Call<'_>) -> Answer {
    let journal = &call.streams.journal;
    let consumer = || {
        call.allow_only(&["consumer"])
            .map(|()| call.parameter("consumer"))
    };
    match (call.method, call.path) {
        ("GET", ["events"]) => {
            let query = Query::all()
                .filter(events::filter(call.request))
                .newest_first()
                .limit(call.limit()?);
            let query = call
                .number("before")?
                .into_iter()
                .fold(query, Query::before);
            call.page(journal.query(call.number("after")?.into_iter().fold(query, Query::after)))
        }
        ("GET", ["dead-letters"]) => {
            let (before, limit) = (call.number("before")?.unwrap_or(u64::MAX), call.limit()?);
            let letters = journal.store.pages(
                before,
                |it: &DeadLetter| it.id,
                move |tx, before| {
                    Ok(dead_letters::unresolved(tx, before, limit.min(10))?
                        .into_iter()
                        .map(DeadLetter::of)
                        .collect())
                },
            );
            call.page(letters)
        }
        ("POST", ["dead-letters", "replay"]) => {
            count(journal.replay_dead_letters(consumer()?.as_deref())?)
        }
        ("DELETE", ["dead-letters"]) => count(journal.delete_dead_letters(consumer()?.as_deref())?),
        ("POST", ["dead-letters", id, "replay"]) => {
            journal.replay_dead_letter(number("id", id)?)?;
            count(1)
        }
        (_, ["dead-letters", "replay"]) => only("POST"),
        ("GET", ["dead-letters", id]) => {
            let wanted = number("id", id)?;
            let row = journal.store.read(|tx| failures::letter(tx, wanted))?;
            Response::json(&DeadLetter::of(
                row.ok_or_else(|| Error::not_found("dead letter", id))?,
            ))
        }
        ("DELETE", ["dead-letters", id]) => match journal.delete_dead_letter(number("id", id)?)? {
            true => count(1),
            false => Err(Error::not_found("dead letter", id).into()),
        },
        (_, ["events"]) => only("GET"),
        (_, ["dead-letters"]) => only("GET, DELETE"),
        (_, ["dead-letters", _, "replay"]) => only("POST"),
        (_, ["dead-letters", _]) => only("GET, DELETE"),
        _ => no_route(),
    }
}
