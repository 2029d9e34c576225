//! honker as a contestant. Its arguments are a file and a `synchronous` level.

#[path = "../protocol.rs"]
mod protocol;

use honker::{Database, EnqueueOpts, QueueOpts};

use protocol::{BATCH, Outcome, Requests, clock, payload, repeat};

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let db = Database::open(&arguments[1])?;
    db.with_conn(|conn| conn.pragma_update(None, "synchronous", &arguments[2]))?;
    let (stream, queue) = (
        db.stream("orders"),
        db.queue("orders", QueueOpts::default()),
    );
    let (mut commits, mut events) = (None, None);

    Requests::new().serve(|verb, count| match verb {
        "listen-for-commits" => {
            commits = Some(db.update_events());
            Ok(Vec::new())
        }
        "forget-commits" => {
            while commits.as_ref().is_some_and(|it| it.try_recv().is_some()) {}
            Ok(Vec::new())
        }
        "await-commit" => {
            commits.as_ref().ok_or("not listening")?.recv()?;
            Ok(vec![clock()])
        }
        "listen-for-events" => {
            events = Some(stream.subscribe("bench")?);
            Ok(Vec::new())
        }
        "await-event" => {
            events
                .as_mut()
                .and_then(Iterator::next)
                .ok_or("not listening")??;
            Ok(vec![clock()])
        }
        "append-now" => {
            let started = clock();
            stream.publish(&payload!(count))?;
            Ok(vec![started])
        }
        "append" => repeat(count, |number| {
            Ok(stream.publish(&payload!(number)).map(drop)?)
        }),
        "append-batches" => repeat(count, |_| {
            let tx = db.transaction()?;
            for number in 0..BATCH {
                stream.publish_tx(&tx, &payload!(number))?;
            }
            Ok(tx.commit()?)
        }),
        "replay" => repeat(1, |_| {
            let mut offset = 0;
            while offset < count as i64 {
                let page = stream.read_since(offset, 1000.min(count as i64 - offset))?;
                offset = page.last().ok_or("too few events")?.offset;
                for event in page {
                    event.payload_as::<serde_json::Value>()?;
                }
            }
            Ok(())
        }),
        "enqueue" => repeat(count, |number| {
            Ok(queue
                .enqueue(&payload!(number), EnqueueOpts::default())
                .map(drop)?)
        }),
        "work" => repeat(count, |_| {
            Ok(queue
                .claim_one("bench")?
                .ok_or("too few jobs")?
                .ack()
                .map(drop)?)
        }),
        _ => Err(format!("no request named {verb}").into()),
    })
}
