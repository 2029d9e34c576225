//! factstr as a contestant. Its argument is a file or a PostgreSQL URL.

#[path = "../protocol.rs"]
mod protocol;

use factstr::{EventQuery, EventStore, NewEvent};

use protocol::{BATCH, Outcome, Requests, payload, repeat};

fn main() -> Outcome<()> {
    let place = std::env::args().nth(1).ok_or("no database")?;
    let store: Box<dyn EventStore> = match place.starts_with("postgres") {
        true => Box::new(factstr_postgres::PostgresStore::connect(&place)?),
        false => Box::new(factstr_sqlite::SqliteStore::open(&place)?),
    };
    let event = |number: usize| NewEvent::new("orders", payload!(number));

    Requests::new().serve(|verb, count| match verb {
        "append" => repeat(count, |number| {
            Ok(store.append(vec![event(number)]).map(drop)?)
        }),
        "append-batches" => repeat(count, |_| {
            Ok(store.append((0..BATCH).map(event).collect()).map(drop)?)
        }),
        "replay" => repeat(1, |_| {
            assert_eq!(store.query(&EventQuery::all())?.event_records.len(), count);
            Ok(())
        }),
        _ => Err(format!("no request named {verb}").into()),
    })
}
