//! Passes a command's output on, and keeps the end of it.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rowwatch::crossbeam_channel::{Receiver, bounded};

/// More than a pipe holds. What comes later is from something that the command has left running.
const MOST_AFTER_THE_END: usize = 1 << 20;

pub struct Relay {
    has_ended: Arc<AtomicBool>,
    kept: Receiver<Kept>,
}

#[derive(Default)]
pub struct Kept {
    pub bytes: VecDeque<u8>,
    /// Its start is missing.
    pub is_cut: bool,
}

#[cfg(unix)]
pub trait Pipe: Read + Send + std::os::fd::AsFd + 'static {
    /// Waits a moment for output, or for the pipe to close.
    fn is_readable(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        let moment = Timespec {
            tv_sec: 0,
            tv_nsec: 50_000_000,
        };
        poll(
            &mut [PollFd::from_borrowed_fd(self.as_fd(), PollFlags::IN)],
            Some(&moment),
        ) != Ok(0)
    }
}

#[cfg(not(unix))]
pub trait Pipe: Read + Send + 'static {
    fn is_readable(&self) -> bool {
        true
    }
}

impl Pipe for std::process::ChildStdout {}
impl Pipe for std::process::ChildStderr {}

impl Relay {
    pub fn start(
        mut from: impl Pipe,
        mut to: impl Write + Send + 'static,
        limit: usize,
    ) -> io::Result<Self> {
        let (has_ended, (sender, kept)) = (Arc::<AtomicBool>::default(), bounded(1));
        let ended = Arc::clone(&has_ended);
        std::thread::Builder::new().spawn(move || {
            let _ = sender.send(keep(&mut from, &mut to, limit, &ended));
            let _ = io::copy(&mut from, &mut to);
        })?;
        Ok(Self { has_ended, kept })
    }

    /// For a command that has ended. It does not wait for what the command has left running.
    pub fn finish(self) -> Kept {
        self.has_ended.store(true, Ordering::SeqCst);
        self.kept.recv().unwrap_or_default()
    }
}

fn keep(from: &mut impl Pipe, to: &mut impl Write, limit: usize, has_ended: &AtomicBool) -> Kept {
    let (mut kept, mut buffer, mut after_the_end) = (Kept::default(), [0; 1 << 14], 0);
    while after_the_end < MOST_AFTER_THE_END {
        let had_ended = has_ended.load(Ordering::SeqCst);
        let count = match from.is_readable().then(|| from.read(&mut buffer)) {
            None if !had_ended => continue,
            Some(Err(error)) if error.kind() == io::ErrorKind::Interrupted => continue,
            Some(Ok(count @ 1..)) => count,
            _ => break,
        };
        // Nobody may be reading our output, and the job goes on all the same.
        let _ = to.write_all(&buffer[..count]).and_then(|()| to.flush());
        kept.bytes.extend(&buffer[..count]);
        kept.is_cut |= kept.bytes.len() > limit;
        kept.bytes.drain(..kept.bytes.len().saturating_sub(limit));
        after_the_end += if had_ended { count } else { 0 };
    }
    kept
}

impl Kept {
    /// Without its last line break, and with `…` for a start that is missing.
    pub fn text(mut self) -> String {
        let text = String::from_utf8_lossy(self.bytes.make_contiguous());
        format!("{}{}", if self.is_cut { "…" } else { "" }, text.trim_end())
    }
}
