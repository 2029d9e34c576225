//! `rowwatch jobs add`.

use std::time::Duration;

use rowwatch::jobs::{Jobs, NewJob};
use rowwatch::store::Backoff;

use crate::failure::Outcome;
use crate::output::say;
use crate::place::{Access, Place};
use crate::values;

/// Add a job, and print its id
#[derive(clap::Args)]
#[command(after_help = r#"Example:
  rowwatch jobs add app.db mail '{"to": "red"}' --delay 10m --attempts 5"#)]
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
    /// The payload, or - to read it from standard input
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
    /// How often it may fail [default: 3]
    #[arg(long, value_name = "N")]
    attempts: Option<u32>,
    /// A fixed pause between attempts [default: from 1s, doubling up to 1h]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    backoff: Option<Duration>,
    /// Fail an attempt that runs for longer than this
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// Remove it this long after it has finished [default: never]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    keep_for: Option<Duration>,
    /// Text that travels with it
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::pair)]
    header: Vec<(String, String)>,
}

impl JobArguments {
    pub fn to_job(&self) -> Outcome<NewJob> {
        let piped = (self.json == "-").then(piped_payload).transpose()?;
        let name = self.job_name.as_ref().unwrap_or(&self.queue);
        let job = NewJob::from_json(name, piped.as_ref().unwrap_or(&self.json))?;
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
    let new_job = job.to_job()?;
    say(Jobs::open(&db.store(Access::Create)?)?
        .queue(&job.queue)?
        .add(new_job)?)
}

fn piped_payload() -> Outcome<String> {
    let mut input = rowwatch::store::JsonLines::new(std::io::stdin().lock())?;
    let payload = input
        .next_document()?
        .ok_or_else(|| input.blame("the input is empty"))?;
    match input.next_line()? {
        None => Ok(payload),
        Some(_) => Err(input.blame("more follows the payload").into()),
    }
}
