//! Reads one WebSocket client's messages.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use serde::Deserialize;
use tungstenite::error::ProtocolError;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

use super::Hub;
use super::outbox::{self, Outbox};
use crate::store::Stop;

const MAX_MESSAGE_BYTES: usize = 64 << 10;
const MAX_STREAMS: usize = 100;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    #[serde(rename = "type")]
    kind: String,
    stream: Option<String>,
    batch_number: Option<i64>,
    message: Option<String>,
}

/// Tells why a stream of this name will send nothing.
type Objection<'a> = dyn Fn(&str) -> Option<&'static str> + 'a;

/// Runs until the client leaves, or is silent for `idle`. `unread` came with the handshake.
pub(in crate::delivery) fn serve(
    hub: &Hub,
    objection: &Objection<'_>,
    socket: &Arc<TcpStream>,
    unread: Vec<u8>,
    idle: Duration,
    stop: &Stop,
) -> io::Result<()> {
    socket.set_read_timeout(Some(idle))?;
    let (outbox, waiting) = Outbox::new(Arc::clone(socket));
    let outbox = Arc::new(outbox);
    let config = WebSocketConfig::default()
        .read_buffer_size(4096)
        .write_buffer_size(0);
    let config = config
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    let mut client =
        WebSocket::from_partially_read(Wire(socket, &outbox), unread, Role::Server, Some(config));
    thread::scope(|scope| {
        let writer = thread::Builder::new().name("rowwatch-socket".into());
        writer.spawn_scoped(scope, || outbox.drain(&waiting, idle / 3))?;
        let mut session = Session {
            hub,
            objection,
            outbox: &outbox,
            streams: BTreeSet::new(),
        };
        let close = loop {
            let heeded = match client.read() {
                Ok(message @ (Message::Text(_) | Message::Binary(_))) => {
                    session.heed(&message.into_data())
                }
                Ok(_) => Ok(()),
                Err(tungstenite::Error::Capacity(_)) => {
                    break Some((CloseCode::Size, "over the limit of 64 KiB"));
                }
                Err(_) if stop.is_due() => break Some((CloseCode::Away, "the server is stopping")),
                Err(tungstenite::Error::Protocol(ProtocolError::ResetWithoutClosingHandshake)) => {
                    break None;
                }
                Err(tungstenite::Error::Protocol(_)) => {
                    break Some((CloseCode::Protocol, "a frame breaks the protocol"));
                }
                Err(tungstenite::Error::Utf8(_)) => {
                    break Some((CloseCode::Invalid, "a text is not UTF-8"));
                }
                Err(tungstenite::Error::Io(error))
                    if matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut
                    ) =>
                {
                    break Some((CloseCode::Policy, "no answer to our pings"));
                }
                Err(_) => break None,
            };
            if let Err(reason) = heeded {
                break Some((CloseCode::Policy, reason));
            }
        };
        if let Some((code, reason)) = close {
            outbox.send(outbox::encode(Frame::close(Some(CloseFrame {
                code,
                reason: reason.into(),
            }))));
        }
        Ok(())
    })
}

struct Session<'a> {
    hub: &'a Hub,
    objection: &'a Objection<'a>,
    outbox: &'a Arc<Outbox>,
    streams: BTreeSet<String>,
}

impl Session<'_> {
    fn heed(&mut self, message: &[u8]) -> Result<(), &'static str> {
        let request: Request = serde_json::from_slice(message)
            .map_err(|_| "expected JSON with type, stream and batchNumber")?;
        let only_stream = self.streams.first().filter(|_| self.streams.len() == 1);
        let stream = request.stream.as_ref().or(only_stream);
        let verdict = match &*request.kind.to_ascii_lowercase() {
            "start" => return self.start(request.stream),
            "ack" => Ok(()),
            "nack" | "error" => Err(format!(
                "the client has refused the batch: {}",
                request.message.as_deref().unwrap_or("no message")
            )),
            // Clients send more kinds than streams need.
            _ => return Ok(()),
        };
        stream.into_iter().for_each(|it| {
            self.hub
                .answer(it, self.outbox, request.batch_number, verdict.clone())
        });
        Ok(())
    }

    /// A stream that does not exist yet may come later, so the client is told, and stays.
    fn start(&mut self, stream: Option<String>) -> Result<(), &'static str> {
        let stream = stream
            .filter(|it| it.len() <= crate::delivery::MAX_NAME_BYTES)
            .ok_or("start needs the name of a stream")?;
        if !self.streams.contains(&stream) {
            if self.streams.len() == MAX_STREAMS {
                return Err("over the limit of 100 streams");
            }
            if let Some(message) = (self.objection)(&stream) {
                let error =
                    serde_json::json!({"type": "error", "stream": stream, "message": message});
                self.outbox.send(outbox::text_frame(error.to_string()));
            }
            self.hub.join(&stream, self.outbox);
            self.streams.insert(stream);
        }
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.streams
            .iter()
            .for_each(|stream| self.hub.leave(stream, self.outbox));
        self.outbox.close();
    }
}

/// Reads from the socket. Pongs and closes go to the outbox, so that they land between frames.
struct Wire<'a>(&'a TcpStream, &'a Outbox);

impl Read for Wire<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

impl Write for Wire<'_> {
    fn write(&mut self, frames: &[u8]) -> io::Result<usize> {
        self.1.send(Arc::new(frames.to_vec()));
        Ok(frames.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
