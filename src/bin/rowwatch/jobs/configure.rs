//! `rowwatch jobs configure`.

use std::num::{NonZeroU32, NonZeroU64};
use std::time::Duration;

use rowwatch::jobs::{Jobs, RateLimit};
use rowwatch::store::{Backoff, QueueSettings};

use crate::failure::Outcome;
use crate::output::say;
use crate::place::{Access, Place};
use crate::values::{self, duration_text};

/// Set a queue's limits and the defaults for its jobs, and print them
#[derive(clap::Args)]
#[command(
    after_help = "What is not given stays as it is, and the value `none` lifts a setting.

Example:
  rowwatch jobs configure app.db mail --attempts 10 --keep-for 7d --rate 100/1m"
)]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL, created if it is missing
    db: Place,
    /// The queue's name
    queue: String,
    /// How often a job may fail
    #[arg(long, value_name = "N", value_parser = |it: &str| or_none(it, str::parse::<NonZeroU32>))]
    attempts: Option<Setting<NonZeroU32>>,
    /// A fixed pause between attempts
    #[arg(long, value_name = "TIME", value_parser = duration)]
    backoff: Option<Setting<Duration>>,
    /// Fail an attempt that runs for longer than this
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Setting<Duration>>,
    /// Remove a job this long after it has finished
    #[arg(long, value_name = "TIME", value_parser = duration)]
    keep_for: Option<Setting<Duration>>,
    /// The most jobs that run at once, across all workers
    #[arg(long, value_name = "N", value_parser = |it: &str| or_none(it, str::parse::<NonZeroU64>))]
    max_running: Option<Setting<NonZeroU64>>,
    /// The most jobs that start within a time
    #[arg(long, value_name = "N/TIME", value_parser = |it: &str| or_none(it, rate))]
    rate: Option<Setting<RateLimit>>,
    /// Append job.completed, job.failed and job.cancelled to the journal
    #[cfg(feature = "journal")]
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    outcome_events: Option<bool>,
}

/// `None` lifts it.
#[derive(Clone, Copy)]
struct Setting<T>(Option<T>);

pub fn run(given: Arguments) -> Outcome {
    let jobs = Jobs::open(&given.db.store(Access::Create)?)?;
    let queue = jobs.queue(&given.queue)?;
    let outcomes = [
        given
            .attempts
            .map(|it| queue.set_default_attempts(it.0.map(u32::from))),
        given
            .backoff
            .map(|it| queue.set_default_backoff(it.0.map(Backoff::fixed))),
        given.timeout.map(|it| queue.set_default_timeout(it.0)),
        given.keep_for.map(|it| queue.set_default_keep_for(it.0)),
        given
            .max_running
            .map(|it| queue.set_max_running(it.0.map(u64::from))),
        given.rate.map(|it| queue.set_rate_limit(it.0)),
        #[cfg(feature = "journal")]
        given.outcome_events.map(|it| queue.set_outcome_events(it)),
    ];
    outcomes.into_iter().flatten().collect::<Result<(), _>>()?;
    let stored = jobs.queues()?.into_iter().find(|it| it.name == given.queue);
    print(&stored.unwrap_or_default().settings)
}

fn print(settings: &QueueSettings) -> Outcome {
    let rate = settings.rate_jobs.zip(settings.rate_window);
    let lines = [
        ("attempts", settings.max_attempts.map(|it| it.to_string())),
        ("backoff", settings.backoff.map(duration_text)),
        ("timeout", settings.timeout.map(duration_text)),
        ("keep-for", settings.keep_for.map(duration_text)),
        ("max-running", settings.max_running.map(|it| it.to_string())),
        (
            "rate",
            rate.map(|(jobs, window)| format!("{jobs}/{}", duration_text(window))),
        ),
        (
            "outcome-events",
            Some(if settings.outcome_events { "on" } else { "off" }.to_owned()),
        ),
    ];
    lines.into_iter().try_for_each(|(name, value)| {
        say(format!("{name:<16}{}", value.as_deref().unwrap_or("none")))
    })
}

fn or_none<T, E>(text: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Setting<T>, E> {
    (text != "none")
        .then(|| parse(text))
        .transpose()
        .map(Setting)
}

fn duration(text: &str) -> Result<Setting<Duration>, &'static str> {
    or_none(text, values::duration)
}

fn rate(text: &str) -> Result<RateLimit, &'static str> {
    let (jobs, window) = text.split_once('/').unwrap_or_default();
    // `10/s` is `10/1s`.
    let window = values::duration(window).or_else(|_| values::duration(&format!("1{window}")));
    let parts = jobs
        .parse::<NonZeroU64>()
        .ok()
        .zip(window.ok().filter(|it| !it.is_zero()));
    parts
        .map(|(jobs, window)| RateLimit::new(jobs.into(), window))
        .ok_or("expected a rate such as 10/s or 500/15m")
}
