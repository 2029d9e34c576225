//! Second processes: the running test, started again in another role.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};

use rowwatch::crossbeam_channel::{Receiver, unbounded};

use crate::support::PATIENCE;

const ROLE: &str = "ROWWATCH_TEST_ROLE";

/// In a child, the arguments that it was started with.
pub fn role() -> Option<Vec<String>> {
    let role = std::env::var(ROLE).ok()?;
    Some(role.split('\n').map(str::to_owned).collect())
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    pub out: Receiver<String>,
    pub err: Receiver<String>,
}

impl Process {
    /// Runs the calling test again, where [`role`] gives `arguments`. It talks on standard error.
    pub fn of_this_test(arguments: &[&str]) -> Self {
        let test = std::thread::current().name().unwrap().to_owned();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([&test, "--exact", "--include-ignored", "--nocapture"]);
        Self::start(command.env(ROLE, arguments.join("\n")))
    }

    pub fn start(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = piped.stderr(Stdio::piped()).spawn().unwrap();
        Self {
            out: lines(child.stdout.take().unwrap()),
            err: lines(child.stderr.take().unwrap()),
            child,
        }
    }

    /// With a terminal of 24 lines and 80 columns as its standard output.
    #[cfg(all(feature = "cli", target_os = "linux"))]
    pub fn on_terminal(command: &mut Command) -> Self {
        use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
        use rustix::termios::{Winsize, tcsetwinsize};

        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let screen = openpt(flags).unwrap();
        unlockpt(&screen).unwrap();
        let size = Winsize {
            ws_row: 24,
            ws_col: 80,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        tcsetwinsize(&screen, size).unwrap();
        let terminal = ioctl_tiocgptpeer(&screen, flags).unwrap();
        let mut child = command
            .stdout(terminal)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            out: lines(std::fs::File::from(screen)),
            err: lines(child.stderr.take().unwrap()),
            child,
        }
    }

    #[track_caller]
    pub fn error_line(&self) -> String {
        self.err.recv_timeout(PATIENCE).unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// Waits for success, and gives what is unread of standard error.
    #[track_caller]
    pub fn finish(mut self) -> Vec<String> {
        let status = self.wait();
        let said: Vec<String> = self.err.iter().collect();
        assert!(status.success(), "{status}: {said:#?}");
        said
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = unbounded();
    std::thread::spawn(move || {
        let mut lines = BufReader::new(pipe).lines().map_while(Result::ok);
        lines.try_for_each(|line| sender.send(line))
    });
    receiver
}
