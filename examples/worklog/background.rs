//! What runs beside the commands: a history of changes, and a summary of each day.

use jiff::{SignedDuration, Timestamp};
use rowwatch::Database;
use rowwatch::jobs::{Context, JobError, Jobs, NewJob, Schedule, Worker};
use rowwatch::journal::{Consumer, Filter};
use rowwatch::rusqlite::params;
use rowwatch::serde_json::Value;

use crate::worklog::{Outcome, Worklog};

impl Worklog {
    /// It also records what was changed while it was not running, and by other programs.
    pub fn keep_history(&self) -> Outcome<Consumer> {
        let changes = Filter::new().types([
            "events.insert",
            "events.update",
            "events.delete",
            "amendments.insert",
        ]);
        let history = self.journal.consumer("history").filter(changes);
        Ok(history.start_exactly_once(|tx, changes| {
            let mut record = tx
                .sqlite()?
                .prepare_cached("INSERT INTO history VALUES (?, ?, ?, ?)")?;
            for change in changes {
                let rows: Value = change.payload()?;
                let event = rows["new"]["event"]
                    .as_i64()
                    .or(change.key().and_then(|it| it.parse().ok()));
                let before = Some(&rows["old"])
                    .filter(|it| !it.is_null())
                    .map(Value::to_string);
                record.execute(params![
                    i64::try_from(change.seq())?,
                    event,
                    change.event_type(),
                    before
                ])?;
            }
            Ok(())
        })?)
    }

    /// Each midnight in UTC. After downtime it makes up for a year at most.
    pub fn summarise_daily(&self, jobs: &Jobs) -> Outcome<Worker> {
        let (queue, db) = (jobs.queue("summaries")?, self.db.clone());
        let midnight = Schedule::cron("0 0 * * *")?.catch_up(366);
        queue.upsert_schedule("daily", &midnight, &NewJob::new("summarise", &())?)?;
        Ok(queue
            .worker()
            .handle("summarise", move |context, ()| summarise(&db, context))
            .start()?)
    }
}

/// Gives the day. Running it twice does no harm.
fn summarise(db: &Database, context: &Context) -> Result<String, JobError> {
    let ends = Timestamp::try_from(
        context
            .job()
            .scheduled_for()
            .ok_or("not from the schedule")?,
    )?;
    let starts = ends - SignedDuration::from_hours(24);
    let day = starts.to_string()[..10].to_owned();
    let sql = "REPLACE INTO summaries SELECT ?1, bucket, sum(min(ends, ?3) - max(starts, ?2))
               FROM events WHERE starts < ?3 AND ends > ?2 GROUP BY bucket";
    db.write(|tx| tx.execute(sql, params![day, starts.as_second(), ends.as_second()]))?;
    Ok(day)
}
