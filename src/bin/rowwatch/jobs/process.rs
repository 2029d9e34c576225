//! A job's command, with everything that it starts.

use std::io;
use std::process::{Child, Command};

/// On Unix it is a process group of its own, so that Ctrl-C reaches only the worker, and a signal
/// from the worker reaches a script's commands too.
pub struct Process {
    pub child: Child,
    /// Leads the group, and kills it if the worker dies: its input is a pipe that only we hold.
    guard: Option<Child>,
}

#[cfg(unix)]
impl Process {
    pub fn start(command: &mut Command) -> io::Result<Self> {
        use std::os::unix::process::CommandExt;
        use std::process::Stdio;
        let mut guard = Command::new("/bin/sh");
        guard
            .args(["-c", "trap '' TERM; read _; kill -s KILL 0"])
            .process_group(0);
        // Where there is no shell, there is no guard.
        let mut guard = guard
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .ok();
        let child = command
            .process_group(guard.as_ref().map_or(0, |it| it.id() as i32))
            .spawn();
        let child = child.inspect_err(|_| dismiss(&mut guard))?;
        Ok(Self { child, guard })
    }

    pub fn ask_to_end(&mut self) {
        self.signal(rustix::process::Signal::TERM);
    }

    pub fn kill(&mut self) {
        self.signal(rustix::process::Signal::KILL);
        // It may have left the group.
        let _ = self.child.kill();
    }

    fn signal(&self, signal: rustix::process::Signal) {
        let leader = rustix::process::Pid::from_child(self.guard.as_ref().unwrap_or(&self.child));
        let _ = rustix::process::kill_process_group(leader, signal);
    }
}

#[cfg(not(unix))]
impl Process {
    pub fn start(command: &mut Command) -> io::Result<Self> {
        Ok(Self {
            child: command.spawn()?,
            guard: None,
        })
    }

    pub fn ask_to_end(&mut self) {
        self.kill();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        dismiss(&mut self.guard);
    }
}

/// Killed before its pipe closes, so that it harms nothing.
fn dismiss(guard: &mut Option<Child>) {
    if let Some(guard) = guard {
        let _ = guard.kill().and_then(|()| guard.wait());
    }
}
