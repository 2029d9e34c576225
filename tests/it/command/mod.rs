//! The `rowwatch` command, run as a user runs it.

mod collations;
#[cfg(all(feature = "full", unix))]
mod delivery;
#[cfg(feature = "full")]
mod formats;
#[cfg(feature = "full")]
mod input;
#[cfg(all(feature = "full", unix))]
mod jobs;
#[cfg(feature = "full")]
mod journal;
#[cfg(all(feature = "full", target_os = "linux"))]
mod limits;
mod live;
mod live_options;
#[cfg(all(feature = "full", unix))]
mod migrations;
#[cfg(feature = "full")]
mod operations;
mod watch;

use std::ffi::OsStr;
use std::process::Command;

use crate::support::PATIENCE;
use crate::support::process::Process;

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

#[cfg(feature = "full")]
impl crate::support::site::Site {
    /// `rowwatch WORDS DB ARGUMENTS`.
    pub fn command(&self, words: &str, arguments: &[&str]) -> Command {
        let mut command = rowwatch(&[]);
        command
            .args(words.split(' '))
            .arg(&self.address)
            .args(arguments);
        command
    }

    /// What it prints as it succeeds.
    #[track_caller]
    pub fn run(&self, words: &str, arguments: &[&str]) -> String {
        let output = self.command(words, arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout)
            .unwrap()
            .trim_end()
            .to_owned()
    }

    #[track_caller]
    pub fn json(&self, words: &str, arguments: &[&str]) -> Vec<serde_json::Value> {
        let lines = self.run(words, &[arguments, &["--json"]].concat());
        lines
            .lines()
            .map(|it| serde_json::from_str(it).unwrap())
            .collect()
    }
}
