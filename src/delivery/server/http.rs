//! HTTP/1.1 with one request to a connection, parsed by httparse, within limits on size and time.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant, SystemTime};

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
    /// The names and values of its parameters, decoded.
    pub query: Vec<(String, String)>,
    /// The authority of a target such as `http://host/path`, which counts instead of `Host`.
    pub authority: Option<String>,
    pub is_http_1_0: bool,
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
            let (authority, target) = split_target(head.path.unwrap_or_default());
            let (path, query) = target.split_once('?').unwrap_or((target, ""));
            let header = |it: &httparse::Header<'_>| {
                (
                    it.name.to_ascii_lowercase(),
                    String::from_utf8_lossy(it.value).into_owned(),
                )
            };
            return Ok(Self {
                method: head.method.unwrap_or_default().to_owned(),
                path: if path.is_empty() { "/" } else { path }.to_owned(),
                authority: authority.map(str::to_owned),
                is_http_1_0: head.version == Some(0),
                query: form_urlencoded::parse(query.as_bytes())
                    .into_owned()
                    .collect(),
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
        let pairs = self.query.iter().filter(move |it| it.0 == name);
        pairs.map(|it| it.1.clone())
    }

    /// Whether a header has this word in its list.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.headers(name)
            .flat_map(|it| it.split(','))
            .any(|it| it.trim().eq_ignore_ascii_case(word))
    }

    /// The length of the body, or `None` if it comes in chunks.
    pub fn body_length(&self) -> Result<Option<usize>, Response> {
        let lengths = Vec::from_iter(self.headers("content-length"));
        if self.header("transfer-encoding").is_none() {
            return match lengths[..] {
                [] => Ok(Some(0)),
                [length] if !length.is_empty() && length.bytes().all(|it| it.is_ascii_digit()) => {
                    Ok(Some(length.parse().unwrap_or(usize::MAX)))
                }
                _ => Err(Response::error(400, "invalid Content-Length")),
            };
        }
        let codings = self
            .headers("transfer-encoding")
            .flat_map(|it| it.split(','));
        let codings = codings.map(str::trim).filter(|it| !it.is_empty());
        let are_chunked = Vec::from_iter(codings.map(|it| it.eq_ignore_ascii_case("chunked")));
        match are_chunked[..] {
            _ if !lengths.is_empty() || self.is_http_1_0 => Err(Response::error(
                400,
                "Transfer-Encoding needs HTTP/1.1, and no Content-Length",
            )),
            [true] => Ok(None),
            [ref others @ .., true] if !others.contains(&true) => {
                Err(Response::error(501, "the only transfer coding is chunked"))
            }
            _ => Err(Response::error(
                400,
                "Transfer-Encoding must end in chunked, once",
            )),
        }
    }

    pub fn body(&mut self, mut socket: &TcpStream) -> Result<Vec<u8>, Response> {
        let length = self.body_length()?;
        if length > Some(MAX_BODY_BYTES) {
            return Err(too_large());
        }
        if self.lists("expect", "100-continue")
            && !self.is_http_1_0
            && self.unread.is_empty()
            && length != Some(0)
        {
            let _ = socket.write_all(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        match length {
            Some(length) => self.take(socket, length),
            None => self.take_chunks(socket),
        }
    }

    fn take(&mut self, socket: &TcpStream, length: usize) -> Result<Vec<u8>, Response> {
        while self.unread.len() < length {
            read_more(socket, self.deadline, &mut self.unread)?;
        }
        Ok(self.unread.drain(..length).collect())
    }

    /// Trailers are left unread, since the connection is not used again.
    fn take_chunks(&mut self, socket: &TcpStream) -> Result<Vec<u8>, Response> {
        let (mut body, malformed) = (Vec::new(), || Response::error(400, "a chunk is malformed"));
        loop {
            match httparse::parse_chunk_size(&self.unread).map_err(|_| malformed())? {
                httparse::Status::Partial if self.unread.len() > MAX_HEAD_BYTES => {
                    return Err(malformed());
                }
                httparse::Status::Partial => read_more(socket, self.deadline, &mut self.unread)?,
                httparse::Status::Complete((_, 0)) => return Ok(body),
                httparse::Status::Complete((_, size))
                    if size > (MAX_BODY_BYTES - body.len()) as u64 =>
                {
                    return Err(too_large());
                }
                httparse::Status::Complete((start, size)) => {
                    let chunk = self.take(socket, start + size as usize + 2)?;
                    body.extend(chunk[start..].strip_suffix(b"\r\n").ok_or_else(malformed)?);
                }
            }
        }
    }
}

fn too_large() -> Response {
    Response::error(413, "over the limit of 1 MiB")
}

/// The authority, if the target is a whole URL, and the rest.
fn split_target(target: &str) -> (Option<&str>, &str) {
    let is_http = |scheme: &str| {
        ["http", "https"]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(scheme))
    };
    let Some((_, rest)) = target.split_once("://").filter(|it| is_http(it.0)) else {
        return (None, target);
    };
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    (Some(authority), rest)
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

    /// Refuses a method. A route that has GET also has HEAD.
    pub fn only(methods: &str) -> Self {
        let allowed = methods.replacen("GET", "GET, HEAD", 1);
        Self::error(405, format!("only {methods}")).with("Allow", allowed)
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn write(&self, mut socket: &TcpStream, has_body: bool) -> io::Result<()> {
        let status = StatusCode::from_u16(self.status).map_err(io::Error::other)?;
        let date = httpdate::fmt_http_date(SystemTime::now());
        let mut text = format!("HTTP/1.1 {status}\r\nDate: {date}\r\n");
        text += match self.status {
            101 => "Connection: Upgrade\r\n",
            426 => "Connection: Upgrade, close\r\n",
            _ => "Connection: close\r\n",
        };
        if self.status != 101 {
            text += "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n";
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
            Error::FilterChanged { .. } | Error::Diverged { .. } => 409,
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
