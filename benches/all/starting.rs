//! Starting very many live queries, and what they then cost a flush and a change to the schema.

use rowwatch::{Database, Durability, Live};

use crate::live::{ROW, prepare};
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, seconds};

pub fn run(bench: &Bench) -> Outcome<()> {
    for queries in [10_000, 100_000].map(|it| bench.size(it)) {
        let path = prepare(bench, queries)?;
        let db = Database::builder().durability(Durability::Off).open(path)?;
        let mut running = Vec::new();
        let start = seconds(|| {
            for key in 1..=queries as i64 {
                running.push(start(&db, key)?);
            }
            Ok(db.flush()?)
        })?;
        running.iter().try_for_each(|it| it.recv().map(drop))?;
        let show = |what, seconds: f64| {
            let measure = format!("{queries} queries: ms {what}");
            report(&measure, seconds * 1000.0, Target::None, "");
        };
        show("to start", start);

        let flushes = (0..21).map(|_| seconds(|| Ok(db.flush()?)));
        let flushes = Samples(flushes.collect::<Outcome>()?);
        show("for an idle flush", flushes.median());

        let define = |sql| {
            seconds(|| {
                db.write(|tx| tx.execute_batch(sql))?;
                Ok(db.flush()?)
            })
        };
        show("for a new table", define("CREATE TABLE other (x)")?);
        let column = "ALTER TABLE users ADD COLUMN age";
        show("for a new column in their table", define(column)?);
        let stop = || {
            running.clear();
            Ok(db.flush()?)
        };
        show("to drop them", seconds(stop)?);
    }
    Ok(())
}

fn start(db: &Database, key: i64) -> rowwatch::Result<Live<String>> {
    db.live(move |tx| {
        let mut query = tx.prepare_cached(ROW.query)?;
        Ok(query.query_row([key], |row| row.get(0))?)
    })
}
