//! `rowwatch jobs work`.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rowwatch::crossbeam_channel::bounded;
use rowwatch::jobs::{Context, Job, JobError, Jobs};

use super::process::Process;
use crate::failure::{Failure, Outcome};
use crate::place::{Access, Place};
use crate::{output, signals, values};

/// The longest that a signal, or the end of a command, goes unnoticed.
const TICK: Duration = Duration::from_millis(50);
/// From SIGTERM to SIGKILL, for the command of a job that is cancelled.
const LAST_WORDS: Duration = Duration::from_secs(5);

/// Run a command for each job, with the payload on its standard input
#[derive(clap::Args)]
#[command(
    after_help = "Exit status 0 completes the job, and any other fails the attempt. The command's environment
has ROWWATCH_JOB_ID, ROWWATCH_JOB_NAME, ROWWATCH_JOB_ATTEMPT and ROWWATCH_QUEUE.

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

fn run_job(command: &[OsString], context: &Context) -> Result<(), JobError> {
    let job = context.job();
    let mut invocation = Command::new(&command[0]);
    invocation
        .args(&command[1..])
        .env("ROWWATCH_JOB_ID", job.id().to_string())
        .env("ROWWATCH_JOB_NAME", job.name())
        .env("ROWWATCH_JOB_ATTEMPT", job.attempts().to_string())
        .env("ROWWATCH_QUEUE", job.queue())
        .stdin(Stdio::piped());
    let mut process = Process::start(&mut invocation)?;
    let (input, payload) = (
        process.child.stdin.take(),
        format!("{}\n", job.payload_json()),
    );
    // A command need not read its input, and one that hangs must still be seen to be cancelled.
    std::thread::spawn(move || input.map(|mut it| it.write_all(payload.as_bytes())));
    match wait(&mut process, context)? {
        None => Err("rowwatch has ended the command".into()),
        Some(status) if status.success() => Ok(()),
        Some(status) => Err(format!("the command ended with {status}").into()),
    }
}

/// Gives `None` if it had to be ended, since its status then says nothing about its work.
fn wait(process: &mut Process, context: &Context) -> io::Result<Option<ExitStatus>> {
    let (started, mut kill_at) = (Instant::now(), None);
    loop {
        if let Some(status) = process.child.try_wait()? {
            // What it has started must not outlive a job that is cancelled.
            kill_at.inspect(|_| process.kill());
            return Ok(Some(status).filter(|_| kill_at.is_none()));
        }
        std::thread::sleep((started.elapsed() / 8).clamp(TICK / 200, TICK));
        match kill_at {
            None if context.is_cancelled() => {
                process.ask_to_end();
                kill_at = Some(Instant::now() + LAST_WORDS);
            }
            Some(at) if at <= Instant::now() => process.kill(),
            _ => {}
        }
    }
}

#[cfg(unix)]
fn can_be_run(program: &OsStr) -> bool {
    use std::os::unix::fs::PermissionsExt;
    let is_executable = |path: &Path| {
        path.metadata()
            .is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    match std::env::var_os("PATH") {
        _ if program.as_encoded_bytes().contains(&b'/') => is_executable(program.as_ref()),
        Some(folders) => std::env::split_paths(&folders).any(|it| is_executable(&it.join(program))),
        None => true,
    }
}

/// Windows has search rules of its own.
#[cfg(not(unix))]
fn can_be_run(program: &OsStr) -> bool {
    !Path::new(program).is_dir()
}
