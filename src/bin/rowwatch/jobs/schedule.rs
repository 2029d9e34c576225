//! `rowwatch jobs schedule`.

use rowwatch::jobs::{Jobs, Schedule, ScheduleQuery};

use super::add::JobArguments;
use super::{readable, writable};
use crate::failure::{Failure, Outcome};
use crate::listing::Format;
use crate::place::{Access, Place};
use crate::table::Cell;
use crate::values;

/// Add jobs by the clock, while a worker of their queue runs
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  rowwatch jobs schedule add app.db digest '0 9 * * MON-FRI' mail '{}' --time-zone Europe/Berlin
  rowwatch jobs schedule add app.db ping 10s checks '{}' --count 6")]
pub enum Command {
    /// Store a schedule, or replace the queue's one of this name
    Add(Box<Add>),
    /// List schedules
    List {
        /// A SQLite file or a postgres:// URL
        db: Place,
        /// Only those whose jobs have this name
        #[arg(long, value_name = "NAME")]
        job_name: Option<String>,
        /// Only those with this label
        #[arg(long, value_name = "NAME=VALUE", value_parser = values::pair)]
        metadata: Vec<(String, String)>,
        #[command(flatten)]
        format: Format,
    },
    /// Delete a schedule
    Delete {
        /// A SQLite file or a postgres:// URL
        db: Place,
        /// The schedule's name
        schedule: String,
        /// Needed if several queues have a schedule of this name
        #[arg(long)]
        queue: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Add {
    /// A SQLite file or a postgres:// URL, created if it is missing
    db: Place,
    /// The schedule's name
    schedule: String,
    /// A cron pattern of 5, 6 or 7 fields, or an interval such as 10s
    when: String,
    #[command(flatten)]
    job: JobArguments,
    /// The zone of a cron pattern
    #[arg(long, value_name = "ZONE", default_value = "UTC")]
    time_zone: String,
    /// End after this many ticks
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// How many missed ticks get a job after downtime
    #[arg(long, value_name = "N", default_value_t = 1)]
    catch_up: u32,
    /// A label to list it by
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::pair)]
    metadata: Vec<(String, String)>,
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Add(arguments) => add(*arguments),
        Command::Delete {
            db,
            schedule,
            queue,
        } => {
            let was_there = match (writable(&db)?, queue) {
                (jobs, None) => jobs.delete_schedule(&schedule)?,
                (jobs, Some(queue)) => jobs.queue(&queue)?.delete_schedule(&schedule)?,
            };
            Failure::unless_found(was_there, "schedule", schedule)
        }
        Command::List {
            db,
            job_name,
            metadata,
            format,
        } => {
            let query = job_name
                .into_iter()
                .fold(ScheduleQuery::all(), ScheduleQuery::job_name);
            let query = metadata
                .into_iter()
                .fold(query, |query, (key, value)| query.metadata(key, value));
            let headings = ["schedule", "queue", "job", "timing", "next", "fired"];
            format.print(
                readable(&db)?.schedules(query)?.into_iter().map(Ok),
                headings,
                |it| {
                    [
                        Cell::text(&it.name),
                        Cell::text(&it.queue),
                        Cell::text(&it.job_name),
                        Cell::text(&it.timing),
                        Cell::text(it.next_at.map_or("ended".into(), values::time_text)),
                        Cell::number(it.fired),
                    ]
                },
            )
        }
    }
}

fn add(
    Add {
        db,
        schedule: name,
        when,
        job,
        time_zone,
        count,
        catch_up,
        metadata,
    }: Add,
) -> Outcome {
    let schedule = when
        .parse::<Schedule>()?
        .time_zone(&time_zone)?
        .catch_up(catch_up);
    let schedule = count.into_iter().fold(schedule, Schedule::count);
    let schedule = metadata
        .into_iter()
        .fold(schedule, |schedule, (key, value)| {
            schedule.metadata(key, value)
        });
    let [new_job] = &job.to_jobs()?[..] else {
        return Err(Failure::new(
            "a schedule has one payload, and the input has several",
        ));
    };
    let queue = Jobs::open(&db.store(Access::Create)?)?.queue(&job.queue)?;
    Ok(queue.upsert_schedule(&name, &schedule, new_job)?)
}
