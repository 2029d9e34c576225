//! Backs a database up with PostgreSQL's own tools.

use std::io::{self, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use super::server::Server;
use crate::error::Result;

pub(super) fn run(
    server: &Server,
    to: &Path,
    progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
) -> Result<()> {
    let mut dump = Command::new("pg_dump");
    dump.args(["--format=custom", "--no-password", "--file"])
        .arg(to);
    // Other users can read a process's arguments, but not its environment.
    for (name, value) in server.info.environment() {
        match value {
            Some(value) => dump.env(name, value),
            None => dump.env_remove(name),
        };
    }
    let mut report = || progress(to.metadata().map_or(0, |it| it.len()), None);
    finish(&mut dump, &mut report)?;
    // Turning the archive into SQL reads all of it.
    finish(
        Command::new("pg_restore").arg("--file=-").arg(to),
        &mut report,
    )
}

fn finish(command: &mut Command, report: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    let program = command.get_program().display().to_string();
    let child = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = child
        .map_err(|error| io::Error::new(error.kind(), format!("cannot run {program}: {error}")))?;
    let (errors, (sender, said)) = (child.stderr.take(), crossbeam_channel::bounded(1));
    thread::Builder::new().spawn(move || {
        let mut text = Vec::new();
        let _ = errors.map(|mut it| it.read_to_end(&mut text));
        sender.send(text)
    })?;
    let said = loop {
        match said.recv_timeout(Duration::from_millis(100)) {
            Err(error) if error.is_timeout() => {
                report().inspect_err(|_| drop(child.kill().and_then(|()| child.wait())))?
            }
            said => break said.unwrap_or_default(),
        }
    };
    match child.wait()?.success() {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "{program} has failed: {}",
            String::from_utf8_lossy(&said).trim()
        ))
        .into()),
    }
}
