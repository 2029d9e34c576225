//! `rowwatch jobs`.

mod add;
mod configure;
mod invocation;
mod process;
mod relay;
mod schedule;
mod work;

use std::time::Duration;

use rowwatch::jobs::{Job, JobQuery, JobStatus, Jobs, Queue, StepInfo};

use crate::failure::{Failure, Outcome};
use crate::listing::{self, Format, excerpt};
use crate::output::{self, say};
use crate::place::{Access, Place};
use crate::table::Cell;
use crate::values;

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
        #[arg(long)]
        status: Vec<JobStatus>,
        /// At most this many
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        #[command(flatten)]
        format: Format,
    },
    /// Wait until a job has finished, and print its result or fail with its error
    Wait {
        #[command(flatten)]
        job: OneJob,
        /// Give up after this long
        #[arg(long, value_name = "TIME", value_parser = values::duration)]
        timeout: Option<Duration>,
    },
    /// Print all that is known of a job, with its steps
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
        #[arg(required_unless_present_any = ["queue", "all"])]
        id: Option<u64>,
        /// Every failed job of this queue
        #[arg(long, conflicts_with = "id")]
        queue: Option<String>,
        /// Every failed job of every queue
        #[arg(long, conflicts_with_all = ["id", "queue"])]
        all: bool,
    },
    /// Cancel a job that has not finished
    Cancel(OneJob),
    /// Delete finished jobs
    #[command(group = clap::ArgGroup::new("rule").required(true).multiple(true))]
    Purge {
        /// A SQLite file or a postgres:// URL
        db: Place,
        /// Only the jobs of this queue
        queue: Option<String>,
        /// Only jobs that are completed, failed or cancelled, or any that is given
        #[arg(long, group = "rule", value_parser = finished_status)]
        status: Vec<JobStatus>,
        /// Only jobs that finished at least this long ago
        #[arg(long, group = "rule", value_name = "AGE", value_parser = values::duration)]
        older_than: Option<Duration>,
        /// Only this job
        #[arg(long, group = "rule")]
        id: Option<u64>,
    },
    Configure(configure::Arguments),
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
        Command::Configure(arguments) => configure::run(arguments),
        Command::List {
            db,
            queue,
            status,
            limit,
            format,
        } => list(
            readable(&db)?
                .list(query(queue, status))
                .take(limit.unwrap_or(usize::MAX)),
            format,
        ),
        Command::Wait { job, timeout } => wait(job, timeout.unwrap_or(Duration::MAX)),
        Command::Show { job, format } => show(job, format),
        Command::Purge {
            db,
            queue,
            status,
            older_than,
            id,
        } => {
            let query = older_than
                .into_iter()
                .fold(query(queue, status), JobQuery::older_than);
            say(format!(
                "jobs deleted: {}",
                writable(&db)?.purge(id.into_iter().fold(query, JobQuery::id))?
            ))
        }
        Command::Retry {
            db, id: Some(id), ..
        } => Ok(writable(&db)?.retry(id)?),
        Command::Retry { db, all: true, .. } => {
            say(format!("jobs retried: {}", writable(&db)?.retry_failed()?))
        }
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

fn query(queue: Option<String>, statuses: Vec<JobStatus>) -> JobQuery {
    let query = queue.into_iter().fold(JobQuery::all(), JobQuery::queue);
    statuses.into_iter().fold(query, JobQuery::status)
}

fn list(jobs: impl Iterator<Item = rowwatch::Result<Job>>, format: Format) -> Outcome {
    let headings = [
        "id", "queue", "name", "status", "attempts", "payload", "error",
    ];
    format.print(jobs, headings, |job| {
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

fn wait(OneJob { db, id }: OneJob, timeout: Duration) -> Outcome {
    let store = rowwatch::store::Store::open_existing(&*db.backend_to_follow()?);
    let job = Jobs::open(&store.map_err(|error| db.blame(error))?)?.wait(id, timeout)?;
    let job = job.ok_or_else(|| Failure::new(format!("job {id} has not finished in time")))?;
    Ok(output::print(&listing::json_line(
        &job.result::<Box<serde_json::value::RawValue>>()?,
    )?)?)
}

fn show(OneJob { db, id }: OneJob, format: Format) -> Outcome {
    #[derive(serde::Serialize)]
    struct Shown {
        #[serde(flatten)]
        job: Job,
        steps: Vec<StepInfo>,
    }

    let jobs = readable(&db)?;
    let job = jobs
        .get(id)?
        .ok_or_else(|| Failure::of("no such job", id))?;
    let job = &Shown {
        job,
        steps: jobs.steps(id)?,
    };
    if format.json {
        return Ok(output::print(&listing::json_line(job)?)?);
    }
    let text = serde_json::to_string_pretty(job).map_err(Failure::new)?;
    text.lines()
        .try_for_each(|line| say(output::printable_json(line)))
}

fn finished_status(text: &str) -> Result<JobStatus, &'static str> {
    text.parse()
        .ok()
        .filter(|it: &JobStatus| it.is_finished())
        .ok_or("expected completed, failed or cancelled")
}
