//! The `rowwatch` command, run as a user runs it.

mod live;

use std::ffi::OsStr;
use std::process::Command;

use crate::process::Process;
use crate::support::PATIENCE;

pub fn rowwatch(arguments: &[&dyn AsRef<OsStr>]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowwatch"));
    command.args(arguments).env_remove("RUST_LOG");
    command
}

/// The one line with which the command fails.
#[track_caller]
pub fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{complaint}");
    assert_eq!(
        (complaint.lines().count(), &*output.stdout),
        (1, &[][..]),
        "{complaint}"
    );
    complaint.trim_end().to_owned()
}

impl Process {
    #[track_caller]
    pub fn line(&self) -> String {
        let line = self.out.recv_timeout(PATIENCE);
        line.unwrap_or_else(|_| panic!("no output: {:?}", self.err.try_iter().collect::<Vec<_>>()))
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: rustix::process::Signal) {
        let pid = rustix::process::Pid::from_child(&self.child);
        rustix::process::kill_process(pid, signal).unwrap();
    }
}
