//! HTTP/1.1 with one request to a connection, parsed by httparse, within limits on size and time.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use serde::Serialize;
use ureq::http::StatusCode;

use crate::error::Error;

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_HEADERS: usize = 100;
const MAX_BODY_BYTES: usize = 1 << 20;

pub(super) struct Request {
    pub method: String,
    /// Still percent-encoded.
    pub path: String,
    query: String,
    headers: Vec<(String, String)>,
    /// What has come after the head.
    pub unread: Vec<u8>,
    deadline: Instant,
}

pub(super) struct Response {
    pub status: u16,
    headers: Vec<(&'static str, String)>,
    /// `None` where the connection goes on.
    body: Option<String>,
}

impl Request {
    /// The whole request must come within `time`, however it is spread out.
    pub fn read(socket: &TcpStream, time: Duration) -> Result<Self, Response> {
        let (deadline, mut bytes) = (Instant::now() + time, Vec::new());
        loop {
            read_more(socket, deadline, &mut bytes)?;
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Request::new(&mut headers);
            let length = match head.parse(&bytes) {
                Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD_BYTES => length,
                Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => continue,
                Ok(_) | Err(httparse::Error::TooManyHeaders) => {
                    return Err(Response::error(
                        431,
                        "over the limit of 100 headers or 32 KiB",
                    ));
                }
                Err(error) => return Err(Response::error(400, error)),
            };
            let target = head.path.unwrap_or_default();
            let (path, query) = target.split_once('?').unwrap_or((target, ""));
            let header = |it: &httparse::Header<'_>| {
                (
                    it.name.to_ascii_lowercase(),
                    String::from_utf8_lossy(it.value).into_owned(),
                )
            };
            return Ok(Self {
                method: head.method.unwrap_or_default().to_owned(),
                path: path.to_owned(),
                query: query.to_owned(),
                headers: head.headers.iter().map(header).collect(),
                unread: bytes[length..].to_vec(),
                deadline,
            });
        }
    }

    /// `name` is in lower case.
    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers
            .iter()
            .filter(move |it| it.0 == name)
            .map(|it| it.1.trim())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    pub fn parameters(&self, name: &str) -> impl Iterator<Item = String> {
        let pairs = self
            .query
            .split('&')
            .filter_map(|pair| pair.split_once('='));
        pairs
            .filter(move |it| it.0 == name)
            .map(|it| decode(&it.1.replace('+', " ")))
    }

    pub fn body(&mut self, mut socket: &TcpStream) -> Result<&[u8], Response> {
        if self.header("transfer-encoding").is_some() {
            return Err(Response::error(
                411,
                "send a Content-Length instead of chunks",
            ));
        }
        let length = match self
            .header("content-length")
            .map_or(Ok(0), str::parse::<usize>)
        {
            Ok(length) if length > MAX_BODY_BYTES => {
                return Err(Response::error(413, "over the limit of 1 MiB"));
            }
            Ok(length) if self.headers("content-length").count() < 2 => length,
            _ => return Err(Response::error(400, "invalid Content-Length")),
        };
        if self.header("expect").is_some() && self.unread.len() < length {
            let _ = socket.write_all(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        while self.unread.len() < length {
            read_more(socket, self.deadline, &mut self.unread)?;
        }
        Ok(&self.unread[..length])
    }
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn read_more(
    mut socket: &TcpStream,
    deadline: Instant,
    bytes: &mut Vec<u8>,
) -> Result<(), Response> {
    let mut chunk = [0; 8192];
    // A timeout of zero is an error, which is right once the time is up.
    let timeout = socket.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())));
    match timeout.and_then(|()| socket.read(&mut chunk)) {
        Ok(0) => return Err(Response::error(400, "the request was cut short")),
        Ok(length) => bytes.extend(&chunk[..length]),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
        Err(_) => return Err(Response::error(408, "the request took too long")),
    }
    Ok(())
}

impl Response {
    /// Only a head.
    pub fn opening(status: u16) -> Self {
        Self {
            status,
            headers: Vec::new(),
            body: None,
        }
    }

    pub fn new(status: u16, content_type: &str, body: impl Into<String>) -> Self {
        let body = Some(body.into());
        Self {
            body,
            ..Self::opening(status)
        }
        .with("Content-Type", content_type)
    }

    pub fn json(value: &impl Serialize) -> Result<Self, Self> {
        Ok(Self::new(
            200,
            "application/json",
            serde_json::to_string(value).map_err(Error::from)? + "\n",
        ))
    }

    pub fn error(status: u16, problem: impl ToString) -> Self {
        Self::new(
            status,
            "application/json",
            format!("{}\n", serde_json::json!({"error": problem.to_string()})),
        )
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn write(&self, mut socket: &TcpStream, has_body: bool) -> io::Result<()> {
        let status = StatusCode::from_u16(self.status).map_err(io::Error::other)?;
        let mut text = format!("HTTP/1.1 {status}\r\n");
        if self.status != 101 {
            text += "Connection: close\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n";
        }
        let length = self
            .body
            .as_ref()
            .map(|it| ("Content-Length", it.len().to_string()));
        text.extend(
            self.headers
                .iter()
                .chain(&length)
                .map(|(name, value)| format!("{name}: {value}\r\n")),
        );
        text += "\r\n";
        text.extend(self.body.as_deref().filter(|_| has_body));
        socket.write_all(text.as_bytes())
    }
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::InvalidArgument { .. } => 400,
            Error::NotFound { .. } => 404,
            Error::FilterChanged { .. } => 409,
            Error::Pruned { .. } => 410,
            _ if error.is_transient() => 503,
            _ => 500,
        };
        Self::error(status, error)
    }
}

/// Closing a socket with unread input resets it, which can destroy the answer on its way.
pub(super) fn hang_up(socket: &TcpStream, patience: Duration) {
    let (deadline, mut ignored) = (Instant::now() + patience, Vec::new());
    let _ = socket.shutdown(Shutdown::Write);
    while read_more(socket, deadline, &mut ignored).is_ok() {
        ignored.clear();
    }
}

/// On the accepting thread, which cannot wait long.
pub(super) fn turn_away(socket: &TcpStream, response: &Response) {
    let _ = response.write(socket, true);
    hang_up(socket, Duration::from_millis(5));
}
