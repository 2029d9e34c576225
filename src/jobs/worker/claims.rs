//! Which jobs a worker may start now.

use std::cmp::Reverse;

use super::handlers::Handlers;
use crate::error::Result;
use crate::jobs::record::Record;
use crate::store::Tx;
use crate::store::tables::jobs::{self, State};
use crate::store::tables::queues::{self, Settings};

/// With so many names, one sort of the ready jobs is likely to beat a lookup for each.
const MAX_NAMES_ASKED: usize = 32;

/// How many jobs may start and, for none, when a rate limit will let one.
pub(super) fn room(
    tx: &mut Tx<'_>,
    queue: &str,
    settings: Settings,
    threads: usize,
    now: i64,
) -> Result<(usize, Option<i64>)> {
    let (mut room, mut opens_at) = (threads as u64, None);
    if settings.is_paused || room == 0 {
        return Ok((0, None));
    }
    if let Some(most) = settings.max_running {
        room = room.min(most.saturating_sub(jobs::count(tx, queue, State::Running)?));
    }
    if let Some((most, window)) = settings.rate {
        let (started, first) = queues::starts_since(tx, queue, now - window)?.unwrap_or_default();
        room = room.min(most.saturating_sub(started));
        opens_at = (started >= most).then_some(first + window);
    }
    Ok((room as usize, opens_at))
}

/// The names that have both a handler and a ready job, at one step in the index for each.
pub(super) fn ready_names(
    tx: &mut Tx<'_>,
    queue: &str,
    handlers: &Handlers,
    most: usize,
) -> Result<Vec<String>> {
    let mut names: Vec<String> = Vec::new();
    if handlers.others.is_some() {
        while names.len() < most
            && let Some(name) =
                jobs::ready_name(tx, queue, names.last().map_or("", |it| it), false)?
        {
            names.push(name);
        }
        return Ok(names);
    }
    let mut known = handlers.by_name.keys().peekable();
    while names.len() < most
        && let Some(from) = known.peek()
        && let Some(name) = jobs::ready_name(tx, queue, from, true)?
    {
        while known.next_if(|it| **it <= name).is_some() {}
        names.extend(handlers.by_name.contains_key(&name).then_some(name));
    }
    Ok(names)
}

/// The first `count` ready jobs that have a handler.
pub(super) fn lock_first(
    tx: &mut Tx<'_>,
    queue: &str,
    handlers: &Handlers,
    count: usize,
) -> Result<Vec<Record>> {
    let mut first = Vec::new();
    let names = match (&handlers.others, handlers.by_name.len()) {
        _ if count == 0 => Vec::new(),
        (None, 1) => handlers.by_name.keys().cloned().collect(),
        (None, _) => ready_names(tx, queue, handlers, usize::MAX)?,
        (Some(_), _) => match ready_names(tx, queue, handlers, MAX_NAMES_ASKED)? {
            names if names.len() < MAX_NAMES_ASKED => names,
            _ => {
                return Ok(jobs::lock_any_ready(tx, queue, count)?
                    .into_iter()
                    .map(Record::new)
                    .collect());
            }
        },
    };
    for name in names {
        first.extend(jobs::lock_ready(tx, queue, &name, count)?);
        first.sort_by_key(|it| (Reverse(it.priority), it.id));
        first.truncate(count);
    }
    Ok(first.into_iter().map(Record::new).collect())
}
