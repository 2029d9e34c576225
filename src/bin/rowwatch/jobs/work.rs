//! `rowwatch jobs work`.

use std::ffi::OsString;
use std::time::Duration;

use rowwatch::crossbeam_channel::bounded;
use rowwatch::jobs::{Context, Job, Jobs};

use super::invocation::{LAST_WORDS, TICK, can_be_run, run_job};
use crate::failure::{Failure, Outcome};
use crate::place::{Access, Place};
use crate::{output, signals, values};

/// Run a command for each job, with the payload on its standard input
#[derive(clap::Args)]
#[command(
    after_help = "Exit status 0 completes the job, with the command's output as its result. Status 65 fails it for
good, and any other fails the attempt. The command's environment has ROWWATCH_JOB_ID,
ROWWATCH_JOB_NAME, ROWWATCH_JOB_ATTEMPT, ROWWATCH_QUEUE, and ROWWATCH_HEADER_NAME for each header.

Example:
  rowwatch jobs work app.db mail --concurrency 4 -- ./send.sh --verbose"
)]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// The queue's name
    queue: String,
    /// The jobs to run at once
    #[arg(long, value_name = "N", default_value_t = 1)]
    concurrency: usize,
    /// How long after this process has died its jobs go to others
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    lease: Duration,
    /// How long SIGTERM or Ctrl-C waits for the jobs that are running
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    grace: Duration,
    /// End when no job is pending or running
    #[arg(long)]
    until_empty: bool,
    /// A program and its arguments. No shell reads them
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(
    Arguments {
        db,
        queue,
        concurrency,
        lease,
        grace,
        until_empty,
        command,
    }: Arguments,
) -> Outcome {
    // Or a typing error would use up the attempts of every job.
    if !can_be_run(&command[0]) {
        return Err(Failure::of(
            command[0].display(),
            "no such program, or not executable",
        ));
    }
    let stop = signals::stop_request()?;
    let queue = Jobs::open(&db.store(Access::Write)?)?.queue(&queue)?;
    let (in_use, handler_is_gone) = bounded::<()>(0);
    let handler = move |context: &mut Context| {
        let _ = &in_use;
        run_job(&command, context)
    };
    let complain = |job: &Job| {
        let (id, attempt, error) = (job.id(), job.attempts(), job.error().unwrap_or_default());
        output::complain(format!(
            "job {id} failed attempt {attempt} of {}: {error}",
            job.max_attempts()
        ));
    };
    let worker = queue.worker().handle_others(handler).on_failed(complain);
    let worker = worker.concurrency(concurrency).lease(lease).start()?;
    while !stop.is_made() && !worker.has_ended() {
        match until_empty.then(|| queue.wait_until_empty(TICK)) {
            Some(Ok(true)) => break,
            Some(Ok(false)) => {}
            // The worker reports it, and ends if there is no getting past it.
            Some(Err(_)) | None => std::thread::sleep(TICK),
        }
    }
    worker.stop_claiming();
    if stop.is_made() {
        output::complain("stopping once the running jobs have finished");
    }
    let have_finished = worker.stop(grace);
    let _ = handler_is_gone.recv_timeout(2 * LAST_WORDS);
    have_finished?.then_some(()).ok_or_else(|| {
        Failure::new("--grace has run out: the commands were ended, and their jobs handed back")
    })
}
