//! Delivery, over sockets on loopback that the tests open themselves.

mod answers;
mod api;
mod events;
mod http;
#[cfg(feature = "jobs")]
mod metrics;
#[cfg(all(feature = "full", unix))]
mod outsiders;
mod receiver;
mod sockets;
mod streams;
mod webhooks;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rowwatch::delivery::{Server, ServerBuilder, StreamConfig, StreamInfo, Streams, Target};
use rowwatch::journal::Journal;
use serde_json::Value;

pub use receiver::Receiver;

use crate::support::PATIENCE;
use crate::support::site::{Site, eventually};

/// A server, and what feeds it.
pub struct Post {
    pub server: Server,
    pub streams: Streams,
    pub journal: Journal,
}

impl Site {
    pub fn post(&self, set_up: impl FnOnce(ServerBuilder) -> ServerBuilder) -> Post {
        let store = self.store();
        let streams = Streams::open(&store).unwrap();
        let server = set_up(
            streams
                .server()
                .listen(([127, 0, 0, 1], 0))
                .allow_private(true),
        );
        Post {
            server: server.start().unwrap(),
            streams,
            journal: Journal::open(&store).unwrap(),
        }
    }
}

impl Post {
    /// Of the stream `s`, once it meets a condition.
    #[track_caller]
    pub fn status_when(&self, is_met: impl Fn(&StreamInfo) -> bool) -> StreamInfo {
        let mut status = None;
        eventually(|| is_met(status.insert(self.streams.get("s").unwrap().unwrap())));
        status.unwrap()
    }

    pub fn call(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        call(self.server.address(), line, headers, body)
    }

    pub fn await_clients(&self, count: usize) {
        let line = format!("rowwatch_websocket_clients{{stream=\"s\"}} {count}\n");
        eventually(|| self.call("GET /metrics", "", "").1.contains(&line));
    }
}

/// Without the pauses that tests would have to sit out.
pub fn brisk(target: impl Into<Target>) -> StreamConfig {
    let pause = Duration::from_millis(1);
    StreamConfig::new(target)
        .batch_timeout(Duration::ZERO)
        .backoff(rowwatch::store::Backoff::fixed(pause))
        .blocked_retry(pause)
}

pub fn connect(address: SocketAddr) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Gives the status, and a reader at the start of the body. A header ends in CRLF.
pub fn open(
    address: SocketAddr,
    line: &str,
    headers: &str,
    body: &str,
) -> (u16, BufReader<TcpStream>) {
    let mut socket = connect(address);
    let host = if headers.contains("Host:") {
        String::new()
    } else {
        format!("Host: {address}\r\n")
    };
    socket
        .write_all(
            format!(
                "{line} HTTP/1.1\r\n{host}{headers}Connection: close\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .as_bytes(),
        )
        .unwrap();
    let mut reader = BufReader::new(socket);
    let head = Vec::from_iter(
        reader
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|it| !it.is_empty()),
    );
    (head[0][9..12].parse().unwrap(), reader)
}

pub fn call(address: SocketAddr, line: &str, headers: &str, body: &str) -> (u16, String) {
    let (status, reader) = open(address, line, headers, body);
    (status, std::io::read_to_string(reader).unwrap())
}

pub fn seqs(batch: &Value) -> Vec<u64> {
    let events = batch["events"].as_array().unwrap().iter();
    events
        .map(|it| it["sequenceId"].as_str().unwrap().parse().unwrap())
        .collect()
}
