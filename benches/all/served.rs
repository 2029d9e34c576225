//! This program as a contestant, on the same protocol as the peers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use rowwatch::jobs::{Jobs, NewJob, Queue};
use rowwatch::journal::{Journal, NewEvent, Query};
use rowwatch::store::Store;
use rowwatch::{Database, Durability};

use crate::protocol::{BATCH, Outcome, Requests, clock, payload, repeat};

pub fn serve(arguments: &[String]) -> Outcome<()> {
    if let [verb, load, size] = arguments
        && verb == crate::scaling::VERB
    {
        return crate::scaling::serve(load, size.parse()?);
    }
    if let [verb, shape, path] = arguments
        && verb == crate::live::VERB
    {
        return crate::live::serve(shape, path.as_ref());
    }
    if let [verb, path] = arguments
        && verb == crate::wal::VERB
    {
        return crate::wal::serve(path);
    }
    let (db, store) = open(arguments)?;
    let (journal, queue) = (Journal::open(&store)?, Jobs::open(&store)?.queue("orders")?);
    let (mut commits, mut events) = (None, None);
    Requests::new().serve(|verb, count| match verb {
        "listen-for-commits" => {
            commits = Some(db.as_ref().ok_or("not SQLite")?.watcher().subscribe_all()?);
            Ok(Vec::new())
        }
        "forget-commits" => {
            commits.iter().flat_map(|it| it.try_iter()).for_each(drop);
            Ok(Vec::new())
        }
        "await-commit" => {
            commits.as_ref().ok_or("not listening")?.recv()?;
            Ok(vec![clock()])
        }
        "listen-for-events" => {
            events = Some(journal.stream([])?);
            Ok(Vec::new())
        }
        "await-event" => {
            events.as_mut().ok_or("not listening")?.recv()?;
            Ok(vec![clock()])
        }
        "append-now" => {
            let started = clock();
            journal.append(event(count)?)?;
            Ok(vec![started])
        }
        "append" => repeat(count, |number| {
            Ok(journal.append(event(number)?).map(drop)?)
        }),
        "append-batches" => repeat(count, |_| {
            Ok(journal.append_batch(&batch(BATCH)?).map(drop)?)
        }),
        "replay" | "replay-text" => repeat(1, |_| {
            let mut replayed = 0;
            for event in journal.query(Query::all()) {
                (verb == "replay")
                    .then_some(&event?)
                    .map(|it| it.payload::<serde_json::Value>())
                    .transpose()?;
                replayed += 1;
            }
            assert_eq!(replayed, count);
            Ok(())
        }),
        "enqueue" => repeat(count, |number| Ok(queue.add(job(number)?).map(drop)?)),
        "work" => work(&queue, count, 1),
        "work-on-16" => work(&queue, count, 16),
        _ => Err(format!("no request named {verb}").into()),
    })
}

fn open(arguments: &[String]) -> Outcome<(Option<Database>, Store)> {
    #[cfg(feature = "postgres")]
    if let [url] = arguments {
        return Ok((
            None,
            Store::open(&rowwatch::store::Postgres::connect(url)?)?,
        ));
    }
    let durability = if arguments[1] == "FULL" {
        Durability::Full
    } else {
        Durability::Normal
    };
    let db = Database::builder()
        .durability(durability)
        .open(&arguments[0])?;
    Ok((Some(db.clone()), Store::open(&db)?))
}

pub fn event(number: usize) -> rowwatch::Result<NewEvent> {
    NewEvent::new("orders", &payload!(number))
}

pub fn batch(events: usize) -> rowwatch::Result<Vec<NewEvent>> {
    (0..events).map(event).collect()
}

/// Removed as it completes, as honker's are.
pub fn job(number: usize) -> rowwatch::Result<NewJob> {
    Ok(NewJob::new("order", &payload!(number))?.remove_on_completion())
}

/// The time from a worker's start until it has committed `count` completions and stopped.
pub fn work(queue: &Queue, count: usize, concurrency: usize) -> Outcome {
    let ((finish, finished), handled) = (bounded(1), AtomicUsize::new(1));
    let worker = queue.worker().concurrency(concurrency).handle(
        "order",
        move |_, _: serde::de::IgnoredAny| {
            if handled.fetch_add(1, Ordering::Relaxed) == count {
                finish.send(())?;
            }
            Ok(())
        },
    );
    let started = Instant::now();
    let worker = worker.start()?;
    finished.recv()?;
    worker.stop(Duration::MAX)?;
    Ok(vec![started.elapsed().as_secs_f64()])
}
