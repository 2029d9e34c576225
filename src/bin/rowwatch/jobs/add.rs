//! `rowwatch jobs add`.

use std::time::Duration;

use rowwatch::jobs::{Jobs, NewJob};
use rowwatch::store::{Backoff, JsonLines};

use crate::failure::{Failure, Outcome};
use crate::place::{Access, Place};
use crate::{output, values};

const MAX_JOBS: usize = 1_000_000;

/// Add jobs, all or none, and print their ids
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  rowwatch jobs add app.db mail '{"to": "red"}' --delay 10m --attempts 5
  rowwatch jobs add app.db mail - < payloads.jsonl"#)]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL, created if it is missing
    db: Place,
    #[command(flatten)]
    job: JobArguments,
}

#[derive(clap::Args)]
pub struct JobArguments {
    /// The queue's name
    pub queue: String,
    /// The payload, or - for one job for each JSON document on standard input
    #[arg(allow_negative_numbers = true)]
    json: String,
    /// The name that picks a handler [default: the queue's]
    #[arg(long = "name", value_name = "NAME")]
    job_name: Option<String>,
    /// Keep it from starting for this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    delay: Option<Duration>,
    /// Higher ones start first
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        allow_negative_numbers = true
    )]
    priority: i32,
    /// Add nothing while a job of the queue with this key is unfinished
    #[arg(long, value_name = "KEY")]
    dedup_key: Option<String>,
    /// How often it may fail [default: the queue's, or 3]
    #[arg(long, value_name = "N")]
    attempts: Option<u32>,
    /// A fixed pause between attempts [default: the queue's, or from 1s, doubling up to 1h]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    backoff: Option<Duration>,
    /// Fail an attempt that runs for longer than this
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// Remove it this long after it has finished [default: the queue's, or never]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    keep_for: Option<Duration>,
    /// Text that travels with it
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::pair)]
    header: Vec<(String, String)>,
}

impl JobArguments {
    pub fn to_jobs(&self) -> Outcome<Vec<NewJob>> {
        self.check_queue()?;
        if self.json != "-" {
            return Ok(vec![self.with_payload(&self.json)?]);
        }
        let (mut input, mut jobs) = (JsonLines::new(std::io::stdin().lock())?, Vec::new());
        while let Some(payload) = input.next_in_batch()? {
            let problem = match jobs.len() {
                1 if self.dedup_key.is_some() => {
                    "--dedup-key would let in only the first of these jobs".to_owned()
                }
                MAX_JOBS => "over the limit of 1,000,000 jobs".to_owned(),
                _ => match self.with_payload(&payload).map(|it| jobs.push(it)) {
                    Ok(()) => continue,
                    Err(error) => error.to_string(),
                },
            };
            return Err(input.blame(problem).into());
        }
        match jobs.is_empty() {
            true => Err(input.blame("the input is empty").into()),
            false => Ok(jobs),
        }
    }

    /// The queue's name is also the job's by default, and would be blamed as that.
    fn check_queue(&self) -> Outcome {
        match NewJob::from_json(&self.queue, "null") {
            Err(rowwatch::Error::InvalidArgument { problem, .. }) => {
                Err(Failure::of("invalid queue name", problem))
            }
            _ => Ok(()),
        }
    }

    fn with_payload(&self, payload: &str) -> rowwatch::Result<NewJob> {
        let job = NewJob::from_json(self.job_name.as_ref().unwrap_or(&self.queue), payload)?;
        let job = self
            .delay
            .into_iter()
            .fold(job.priority(self.priority), NewJob::delay);
        let job = self.dedup_key.iter().fold(job, NewJob::dedup_key);
        let job = self.attempts.into_iter().fold(job, NewJob::max_attempts);
        let job = self
            .backoff
            .map(Backoff::fixed)
            .into_iter()
            .fold(job, NewJob::backoff);
        let job = self.timeout.into_iter().fold(job, NewJob::timeout);
        let job = self.keep_for.into_iter().fold(job, NewJob::keep_for);
        Ok(self
            .header
            .iter()
            .fold(job, |job, (name, value)| job.header(name, value)))
    }
}

pub fn run(Arguments { db, job }: Arguments) -> Outcome {
    let new_jobs = job.to_jobs()?;
    let ids = Jobs::open(&db.store(Access::Create)?)?
        .queue(&job.queue)?
        .add_batch(&new_jobs)?;
    Ok(output::print(&String::from_iter(
        ids.iter().map(|it| format!("{it}\n")),
    ))?)
}
