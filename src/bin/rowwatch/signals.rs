//! What ends or disturbs a command that waits.

use std::ffi::c_int;
use std::io;
#[cfg(feature = "store")]
use std::sync::Arc;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use rowwatch::crossbeam_channel::{Receiver, bounded};
use signal_hook::consts::{SIGINT, SIGTERM};

/// How long a command that is no longer wanted may take to close its file.
const GRACE: Duration = Duration::from_secs(2);

/// The watcher of the SQLite file that was opened last.
static WATCHER: Mutex<Option<rowwatch::Watcher>> = Mutex::new(None);
static IS_UNWANTED: OnceLock<()> = OnceLock::new();

pub fn note_database(database: &rowwatch::Database) {
    *WATCHER.lock().unwrap() = Some(database.watcher().clone());
}

pub fn is_unwanted() -> bool {
    IS_UNWANTED.get().is_some()
}

/// Whatever waits for the file gets an error, so the command returns and closes it. Exiting at once
/// would leave the commits of other programs in the WAL.
fn exit() {
    IS_UNWANTED.get_or_init(|| ());
    if let Some(watcher) = WATCHER.lock().unwrap().clone() {
        std::thread::spawn(move || watcher.shutdown());
        std::thread::sleep(GRACE);
    }
    std::process::exit(0);
}

/// For commands that only read: Ctrl-C or a closed pipe ends the process, with success.
pub fn exit_when_unwanted() -> io::Result<()> {
    #[cfg(unix)]
    let signals = hear(&[SIGINT, SIGTERM])?;
    #[cfg(unix)]
    std::thread::Builder::new().spawn(move || signals.recv().map(|()| exit()))?;
    #[cfg(not(unix))]
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(
            signal,
            0,
            std::sync::Arc::new(true.into()),
        )?;
    }
    #[cfg(unix)]
    std::thread::Builder::new().spawn(|| {
        use rustix::event::{PollFd, PollFlags, poll};
        let stdout = io::stdout();
        // With no events asked for, only an error or a hang-up ends the wait.
        let mut waited = [PollFd::new(&stdout, PollFlags::empty())];
        while poll(&mut waited, None) == Err(rustix::io::Errno::INTR) {}
        if waited[0]
            .revents()
            .intersects(PollFlags::ERR | PollFlags::HUP)
        {
            exit();
        }
    })?;
    Ok(())
}

/// A message whenever the terminal changes its size.
pub fn resizes() -> io::Result<Receiver<()>> {
    #[cfg(unix)]
    return hear(&[signal_hook::consts::SIGWINCH]);
    #[cfg(not(unix))]
    Ok(rowwatch::crossbeam_channel::never())
}

#[cfg(unix)]
fn hear(signals: &[c_int]) -> io::Result<Receiver<()>> {
    let mut signals = signal_hook::iterator::Signals::new(signals)?;
    let (sender, receiver) = bounded(1);
    std::thread::Builder::new().spawn(move || {
        for _ in &mut signals {
            let _ = sender.try_send(());
        }
    })?;
    Ok(receiver)
}

/// Runs a command to its end, whatever we are sent. A terminal sends Ctrl-C to the command too, and
/// other requests to stop are passed on.
#[cfg(feature = "journal")]
pub fn run_passing_on(command: &mut std::process::Command) -> io::Result<std::process::ExitStatus> {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process};
        use signal_hook::consts::{SIGCHLD, SIGHUP};
        let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD])?;
        let (mut child, is_on_terminal) = (
            command.spawn()?,
            rustix::termios::tcgetpgrp(io::stdin()).is_ok(),
        );
        for signal in &mut signals {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            let is_heard = signal == SIGCHLD || (signal == SIGINT && is_on_terminal);
            if let Some(signal) = Signal::from_named_raw(signal).filter(|_| !is_heard) {
                let _ = kill_process(Pid::from_child(&child), signal);
            }
        }
        child.wait()
    }
    #[cfg(not(unix))]
    command.status()
}

/// For commands that stop gracefully.
#[cfg(feature = "store")]
pub struct StopRequest(Arc<std::sync::atomic::AtomicBool>);

/// The first SIGTERM or Ctrl-C makes the request, and a later one ends the process at once.
#[cfg(feature = "store")]
pub fn stop_request() -> io::Result<StopRequest> {
    let is_made = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_made))?;
    }
    #[cfg(unix)]
    {
        // Programs such as `timeout` send one request twice: to the process, and to its group.
        const ECHO: std::time::Duration = std::time::Duration::from_secs(1);
        let signals = hear(&[SIGINT, SIGTERM])?;
        std::thread::Builder::new().spawn(move || {
            let first = signals.recv().map(|()| std::time::Instant::now());
            if first.is_ok_and(|first| signals.iter().any(|()| first.elapsed() > ECHO)) {
                std::process::exit(1);
            }
        })?;
    }
    Ok(StopRequest(is_made))
}

#[cfg(feature = "store")]
impl StopRequest {
    pub fn is_made(&self) -> bool {
        self.0.load(std::sync::atomic::Ordering::SeqCst)
    }
}
