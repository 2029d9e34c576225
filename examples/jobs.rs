//! A job that is added with a commit, fails once, and sleeps until an event without losing its work.
//!
//! `cargo run --example jobs --features jobs`

use std::time::Duration;

use rowwatch::jobs::{Context, JobError, JobStatus, Jobs, NewJob};
use rowwatch::store::Backoff;
use rowwatch::{Database, Result};

fn fulfil(context: &mut Context, order: i64) -> Result<String, JobError> {
    let receipt: String = context.step("charge", || {
        println!("charging order {order}, which happens once");
        Ok(format!("receipt-{order}"))
    })?;
    if context.job().attempts() == 1 {
        return Err("the warehouse does not answer".into());
    }
    let parcel: Option<String> = context.await_event(&format!("packed-{order}"), None)?;
    Ok(format!("{receipt}, {}", parcel.unwrap_or_default()))
}

fn main() -> Result<()> {
    let db = Database::open_in_memory()?;
    let jobs = Jobs::open(&db)?;
    let queue = jobs.queue("orders")?;
    let worker = queue.worker().handle("fulfil", fulfil);
    let worker = worker
        .on_failed(|job| println!("will retry: {}", job.error().unwrap_or_default()))
        .start()?;

    let id = db.write(|tx| {
        tx.execute_batch("CREATE TABLE orders (total); INSERT INTO orders VALUES (40)")?;
        let job = NewJob::new("fulfil", &tx.last_insert_rowid())?;
        queue.add_in(tx, job.backoff(Backoff::fixed(Duration::from_millis(100))))
    })?;

    jobs.wait_until(id, Duration::MAX, |job| job.status() == JobStatus::Sleeping)?;
    println!("asleep, and holding no thread");
    queue.emit_event("packed-1", "parcel-7")?;
    if let Some(job) = jobs.wait(id, Duration::MAX)? {
        println!("{}: {:?}", job.status(), job.result::<String>()?);
    }
    worker.stop(Duration::from_secs(10)).map(drop)
}
