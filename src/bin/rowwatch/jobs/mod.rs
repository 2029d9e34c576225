//! `rowwatch jobs`.

mod add;
mod process;
mod schedule;
mod work;

use rowwatch::jobs::{Job, JobQuery, JobStatus, Jobs, Queue};

use crate::failure::{Failure, Outcome};
use crate::listing::{self, Format, excerpt};
use crate::output::{self, say};
use crate::place::{Access, Place};
use crate::table::Cell;

/// Add, inspect and run jobs
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  rowwatch jobs add app.db mail '{"to": "red"}'
  rowwatch jobs work app.db mail --until-empty -- ./send.sh
  rowwatch jobs list app.db --status failed"#)]
pub enum Command {
    Add(add::Arguments),
    Work(work::Arguments),
    /// List jobs, oldest first
    List {
        /// A SQLite file or a postgres:// URL
        db: Place,
        /// Only the jobs of this queue
        queue: Option<String>,
        /// Only jobs of this status, or of any that is given
        #[arg(long, value_parser = status)]
        status: Vec<JobStatus>,
        #[command(flatten)]
        format: Format,
    },
    /// Print all that is known of a job
    Show {
        #[command(flatten)]
        job: OneJob,
        #[command(flatten)]
        format: Format,
    },
    /// Give a failed or cancelled job its attempts again
    Retry {
        /// A SQLite file or a postgres:// URL
        db: Place,
        /// The job's id
        #[arg(required_unless_present = "queue")]
        id: Option<u64>,
        /// Every failed job of this queue
        #[arg(long, conflicts_with = "id")]
        queue: Option<String>,
    },
    /// Cancel a job that has not finished
    Cancel(OneJob),
    #[command(subcommand)]
    Schedule(schedule::Command),
    /// List the queues, and count their jobs
    Queues {
        /// A SQLite file or a postgres:// URL
        db: Place,
        #[command(flatten)]
        format: Format,
    },
    /// Keep a queue's jobs from starting
    Pause(OneQueue),
    /// End a pause
    Resume(OneQueue),
    /// Delete a queue with its jobs and schedules
    Drop(OneQueue),
}

#[derive(clap::Args)]
pub struct OneJob {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// The job's id
    id: u64,
}

#[derive(clap::Args)]
pub struct OneQueue {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// The queue's name
    queue: String,
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Add(arguments) => add::run(arguments),
        Command::Work(arguments) => work::run(arguments),
        Command::Schedule(command) => schedule::run(command),
        Command::List {
            db,
            queue,
            status,
            format,
        } => {
            let query = queue.into_iter().fold(JobQuery::all(), JobQuery::queue);
            list(
                &readable(&db)?,
                status.into_iter().fold(query, JobQuery::status),
                format,
            )
        }
        Command::Show {
            job: OneJob { db, id },
            format,
        } => match readable(&db)?.get(id)? {
            Some(job) => show(&job, format),
            None => Failure::unless_found(false, "job", id),
        },
        Command::Retry {
            db, id: Some(id), ..
        } => Ok(writable(&db)?.retry(id)?),
        Command::Retry { db, queue, .. } => {
            let queue = queue.unwrap_or_default();
            say(format!(
                "jobs retried: {}",
                OneQueue { db, queue }.open()?.retry_failed()?
            ))
        }
        Command::Cancel(OneJob { db, id }) => match writable(&db)?.cancel(id)? {
            true => Ok(()),
            false => Err(Failure::new(format!("job {id} has already finished"))),
        },
        Command::Queues { db, format } => listing::print_queues(readable(&db)?.queues()?, format),
        Command::Pause(queue) => Ok(queue.open()?.pause()?),
        Command::Resume(queue) => Ok(queue.open()?.resume()?),
        Command::Drop(queue) => say(format!("jobs deleted: {}", queue.open()?.delete()?)),
    }
}

impl OneQueue {
    fn open(&self) -> Outcome<Queue> {
        let jobs = writable(&self.db)?;
        Failure::unless_found(
            jobs.queues()?.iter().any(|it| it.name == self.queue),
            "queue",
            &self.queue,
        )?;
        Ok(jobs.queue(&self.queue)?)
    }
}

fn readable(db: &Place) -> Outcome<Jobs> {
    Ok(Jobs::open(&db.store(Access::Read)?)?)
}

fn writable(db: &Place) -> Outcome<Jobs> {
    Ok(Jobs::open(&db.existing_store()?)?)
}

fn list(jobs: &Jobs, query: JobQuery, format: Format) -> Outcome {
    let headings = [
        "id", "queue", "name", "status", "attempts", "payload", "error",
    ];
    format.print(jobs.list(query), headings, |job| {
        [
            Cell::number(job.id()),
            Cell::text(job.queue()),
            Cell::text(job.name()),
            Cell::text(job.status().to_string()),
            Cell::number(job.attempts()),
            excerpt(Some(job.payload_json())),
            excerpt(job.error()),
        ]
    })
}

fn show(job: &Job, format: Format) -> Outcome {
    if format.json {
        return Ok(output::print(&listing::json_line(job)?)?);
    }
    let text = serde_json::to_string_pretty(job).map_err(Failure::new)?;
    text.lines()
        .try_for_each(|line| say(output::printable_json(line)))
}

fn status(text: &str) -> Result<JobStatus, &'static str> {
    use JobStatus::{Cancelled, Completed, Failed, Pending, Running, Sleeping};
    let known = [Pending, Running, Sleeping, Completed, Failed, Cancelled];
    let found = known.into_iter().find(|it| it.to_string() == text);
    found.ok_or("expected pending, running, sleeping, completed, failed or cancelled")
}
