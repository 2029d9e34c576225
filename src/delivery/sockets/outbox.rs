//! The frames that wait to be written to one client.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};

/// A client that is further behind is dropped. Clients of one broadcast share these bytes.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// What a waiting frame costs beyond its bytes, so that tiny ones are bounded too.
const FRAME_OVERHEAD: usize = 64;

/// Whole frames, ready for the wire. An empty one ends the connection.
pub(super) type Frames = Arc<Vec<u8>>;

pub(super) fn text_frame(text: String) -> Frames {
    encode(Frame::message(text, OpCode::Data(Data::Text), true))
}

pub(super) fn encode(frame: Frame) -> Frames {
    let mut bytes = Vec::with_capacity(frame.len());
    // Writing to memory cannot fail.
    let _ = frame.format(&mut bytes);
    Arc::new(bytes)
}

pub(super) struct Outbox {
    socket: Arc<TcpStream>,
    frames: Sender<Frames>,
    backlog: AtomicUsize,
}

impl Outbox {
    pub fn new(socket: Arc<TcpStream>) -> (Self, Receiver<Frames>) {
        let ((frames, waiting), backlog) = (unbounded(), AtomicUsize::new(0));
        (
            Self {
                socket,
                frames,
                backlog,
            },
            waiting,
        )
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Ordering::Relaxed)
    }

    /// Never waits.
    pub fn send(&self, frames: Frames) {
        if self
            .backlog
            .fetch_add(frames.len() + FRAME_OVERHEAD, Ordering::Relaxed)
            > MAX_BACKLOG_BYTES
        {
            log::debug!("dropping a WebSocket client that is too far behind");
            let _ = self.socket.shutdown(Shutdown::Both);
        } else {
            let _ = self.frames.send(frames);
        }
    }

    /// Ends the writing, after what waits.
    pub fn close(&self) {
        let _ = self.frames.send(Frames::default());
    }

    /// Writes until the close or an error. The pings keep a quiet client from being taken for dead.
    pub fn drain(&self, waiting: &Receiver<Frames>, ping_interval: Duration) {
        let mut ping_at = Instant::now() + ping_interval;
        loop {
            if Instant::now() >= ping_at {
                ping_at = Instant::now() + ping_interval;
                self.send(encode(Frame::ping(Vec::new())));
            }
            match waiting.recv_deadline(ping_at) {
                Err(RecvTimeoutError::Timeout) => {}
                Ok(frames) if !frames.is_empty() && (&*self.socket).write_all(&frames).is_ok() => {
                    self.backlog
                        .fetch_sub(frames.len() + FRAME_OVERHEAD, Ordering::Relaxed);
                }
                Ok(frames) if frames.is_empty() => return,
                _ => return drop(self.socket.shutdown(Shutdown::Both)),
            }
        }
    }
}
