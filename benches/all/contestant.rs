//! Contestants in other processes: the peers, and this program in the same role.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use crate::measure::Bench;
use crate::protocol::Outcome;

pub const FLAG: &str = "--contestant";

pub struct Contestant {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Contestant {
    /// Builds the package of this name under `benches/peers`, and starts it.
    pub fn peer(bench: &Bench, name: &str, arguments: &[&dyn AsRef<OsStr>]) -> Outcome<Self> {
        let package = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("benches/peers")
            .join(name);
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("peers");
        let mut build = Command::new(env!("CARGO"));
        build
            .args(["build", "--quiet", "--locked", "--target-dir"])
            .arg(&target);
        build.args(bench.is_full_size.then_some("--release"));
        if !build.current_dir(package).status()?.success() {
            return Err(format!("cannot build the peer {name}").into());
        }
        let profile = if bench.is_full_size {
            "release"
        } else {
            "debug"
        };
        Self::start(Command::new(target.join(profile).join(format!("peer-{name}"))).args(arguments))
    }

    /// Installs Zero with npm, and starts it. That is too much for the quick runs of the tests.
    pub fn zero(bench: &Bench, arguments: &[&dyn AsRef<OsStr>]) -> Outcome<Option<Self>> {
        if !bench.is_full_size {
            return Ok(None);
        }
        let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/peers/zero");
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("zero");
        std::fs::create_dir_all(&target)?;
        for file in ["package.json", "main.js"] {
            std::fs::copy(package.join(file), target.join(file))?;
        }
        let mut install = Command::new("npm");
        install
            .args(["install", "--ignore-scripts", "--silent"])
            .current_dir(&target);
        if !install.status().is_ok_and(|it| it.success()) {
            return Err("cannot install the peer Zero, which needs Node 20 and npm".into());
        }
        Self::start(
            Command::new("node")
                .arg(target.join("main.js"))
                .args(arguments),
        )
        .map(Some)
    }

    /// Takes a database and a `synchronous` level.
    pub fn rowwatch(arguments: &[&dyn AsRef<OsStr>]) -> Outcome<Self> {
        Self::start(
            Command::new(std::env::current_exe()?)
                .arg(FLAG)
                .args(arguments),
        )
    }

    pub fn ask(&mut self, verb: &str, count: usize) -> Outcome {
        self.send(verb, count)?;
        self.answer()
    }

    /// The seconds from the time that `cause` gives until this contestant has heard of it.
    pub fn delay(&mut self, verb: &str, cause: impl FnOnce() -> Outcome<f64>) -> Outcome<f64> {
        self.send(verb, 1)?;
        // Uneven, so as not to fall in step with a poll.
        std::thread::sleep(Duration::from_micros(fastrand::u64(3000..5000)));
        let started = cause()?;
        Ok(self.answer()?[0] - started)
    }

    /// The processor time of all its threads so far, where Linux tells.
    pub fn cpu_seconds(&self) -> Outcome<f64> {
        let mut nanoseconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let times = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += times.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanoseconds / 1e9)
    }

    fn start(command: &mut Command) -> Outcome<Self> {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let answers = BufReader::new(child.stdout.take().ok_or("no pipe")?);
        let mut contestant = Self { child, answers };
        contestant.answer()?;
        Ok(contestant)
    }

    fn send(&mut self, verb: &str, count: usize) -> Outcome<()> {
        let requests = self.child.stdin.as_mut().ok_or("no pipe")?;
        Ok(requests.write_all(format!("{verb}\t{count}\n").as_bytes())?)
    }

    fn answer(&mut self) -> Outcome {
        let mut line = String::new();
        if self.answers.read_line(&mut line)? == 0 {
            return Err("a contestant has ended".into());
        }
        line.split_whitespace().map(|it| Ok(it.parse()?)).collect()
    }
}

impl Drop for Contestant {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
