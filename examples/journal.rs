//! A tracked table, and a consumer that keeps a total exactly once across restarts.
//!
//! `cargo run --example journal --features journal`

use std::time::Duration;

use rowwatch::journal::{Filter, Journal};
use rowwatch::serde_json::Value;
use rowwatch::{Database, Result};

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    for amount in [40, 2] {
        // Each round is a new start of the program.
        let db = Database::open(folder.path().join("shop.db"))?;
        db.write(|tx| {
            tx.execute_batch(
                "CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, amount INTEGER);
                 CREATE TABLE IF NOT EXISTS revenue AS SELECT 0 AS total;",
            )
        })?;
        let journal = Journal::open(&db)?;
        journal.track("orders")?;

        // The consumer is not running yet, and will miss nothing.
        db.write(|tx| tx.execute("INSERT INTO orders (amount) VALUES (?)", [amount]))?;

        let consumer = journal
            .consumer("revenue")
            .filter(Filter::new().types(["orders.insert"]));
        let consumer = consumer.start_exactly_once(|tx, events| {
            for event in events {
                println!("event {}: {}", event.seq(), event.payload_json());
                let amount = event.payload::<Value>()?["new"]["amount"].as_i64();
                tx.sqlite()?
                    .execute("UPDATE revenue SET total = total + ?", [amount])?;
            }
            Ok(())
        })?;
        consumer.wait_for(journal.head()?, Duration::MAX)?;

        let total: i64 =
            db.read(|tx| tx.query_row("SELECT total FROM revenue", [], |row| row.get(0)))?;
        println!("revenue: {total}");
    }
    Ok(())
}
