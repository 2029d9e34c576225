//! Runs the command of `jobs work` for one job.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rowwatch::jobs::{Context, Job, JobError, NewJob};
use serde_json::value::{RawValue, to_raw_value};

use super::process::Process;
use super::relay::Relay;
use crate::output;

/// The longest that a signal, or the end of a command, goes unnoticed.
pub const TICK: Duration = Duration::from_millis(50);
/// From SIGTERM to SIGKILL, for the command of a job that is cancelled.
pub const LAST_WORDS: Duration = Duration::from_secs(5);

/// `EX_DATAERR` of sysexits.h: the input is wrong, so another attempt would not help.
const DO_NOT_RETRY: i32 = 65;
const RESULT_BYTES: usize = 64 << 10;
const ERROR_BYTES: usize = 2 << 10;
/// Systems limit the size of an environment.
const HEADER_BYTES: usize = 64 << 10;
const HEADER_PREFIX: &str = "ROWWATCH_HEADER_";

pub fn run_job(command: &[OsString], context: &Context) -> Result<Box<RawValue>, JobError> {
    let mut process = Process::start(&mut prepare(command, context.job()))?;
    let child = &mut process.child;
    let pipes = child
        .stdin
        .take()
        .zip(child.stdout.take())
        .zip(child.stderr.take());
    let ((mut input, out), err) = pipes.ok_or("the command has no pipes")?;
    let payload = format!("{}\n", context.job().payload_json());
    // A command need not read its input, and one that hangs must still be seen to be cancelled.
    std::thread::spawn(move || input.write_all(payload.as_bytes()));
    let (out, err) = (
        Relay::start(out, io::stdout(), RESULT_BYTES)?,
        Relay::start(err, io::stderr(), ERROR_BYTES)?,
    );
    let status = wait(&mut process, context)?;
    let (out, err) = (out.finish().text(), err.finish().text());
    let last_words = if err.is_empty() {
        err
    } else {
        format!(": {err}")
    };
    let failure = |status| format!("the command ended with {status}{last_words}");
    match status {
        None => Err(format!("rowwatch has ended the command{last_words}").into()),
        Some(status) if status.success() => Ok(result(out)?),
        Some(status) if status.code() == Some(DO_NOT_RETRY) => {
            Err(JobError::permanent(failure(status)))
        }
        Some(status) => Err(failure(status).into()),
    }
}

fn prepare(command: &[OsString], job: &Job) -> Command {
    let mut invocation = Command::new(&command[0]);
    invocation
        .args(&command[1..])
        .env("ROWWATCH_JOB_ID", job.id().to_string())
        .env("ROWWATCH_JOB_NAME", job.name())
        .env("ROWWATCH_JOB_ATTEMPT", job.attempts().to_string())
        .env("ROWWATCH_QUEUE", job.queue())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    // This worker may itself be a job's command.
    for (name, _) in std::env::vars_os().filter(|it| {
        it.0.as_encoded_bytes()
            .starts_with(HEADER_PREFIX.as_bytes())
    }) {
        invocation.env_remove(name);
    }
    let mut room = HEADER_BYTES;
    for (name, value) in job.headers() {
        let Some(left) = room
            .checked_sub(name.len() + value.len())
            .filter(|_| !value.contains('\0'))
        else {
            output::complain(format!(
                "the header {name:?} of job {} does not fit in an environment",
                job.id()
            ));
            continue;
        };
        let name = name
            .replace(|it: char| !it.is_ascii_alphanumeric(), "_")
            .to_ascii_uppercase();
        invocation.env(format!("{HEADER_PREFIX}{name}"), value);
        room = left;
    }
    invocation
}

/// Output that is JSON within a job's limits is kept as that, other output as a string, and none as null.
fn result(output: String) -> serde_json::Result<Box<RawValue>> {
    match NewJob::from_json("result", &output) {
        Ok(_) => RawValue::from_string(output.trim_start_matches('\u{feff}').to_owned()),
        Err(_) => to_raw_value(&Some(output).filter(|it| !it.is_empty())),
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
pub fn can_be_run(program: &OsStr) -> bool {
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
pub fn can_be_run(program: &OsStr) -> bool {
    !Path::new(program).is_dir()
}
