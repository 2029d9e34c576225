//! A webhook's other end, which answers as the test says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use rowwatch::crossbeam_channel::{self, Sender, bounded, unbounded};
use ureq::http::{HeaderMap, HeaderName, HeaderValue};

use crate::support::PATIENCE;

pub struct Receiver {
    pub url: String,
    pub calls: crossbeam_channel::Receiver<Call>,
}

/// Dropping it cuts the connection.
pub struct Call {
    pub line: String,
    pub headers: HeaderMap,
    pub body: String,
    answer: Sender<String>,
}

impl Receiver {
    pub fn new() -> Self {
        Self::with_tls(None)
    }

    pub fn with_tls(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let (listener, (sender, calls)) = (TcpListener::bind("127.0.0.1:0").unwrap(), unbounded());
        let url = format!(
            "{}://{}/hook",
            if tls.is_some() { "https" } else { "http" },
            listener.local_addr().unwrap()
        );
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (sender, tls) = (sender.clone(), tls.clone());
                std::thread::spawn(move || match tls {
                    Some(tls) => serve(
                        rustls::StreamOwned::new(
                            rustls::ServerConnection::new(tls).unwrap(),
                            socket,
                        ),
                        &sender,
                    ),
                    None => serve(socket, &sender),
                });
            }
        });
        Self { url, calls }
    }

    #[track_caller]
    pub fn next(&self) -> Call {
        self.calls.recv_timeout(PATIENCE).unwrap()
    }
}

impl Call {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn seqs(&self) -> Vec<u64> {
        super::seqs(&self.json())
    }

    /// A status, and perhaps more lines of the head.
    pub fn answer(self, head: &str) -> Self {
        self.answer_with(head, "")
    }

    pub fn answer_with(self, head: &str, body: &str) -> Self {
        let _ = self.answer.send(format!(
            "HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        self
    }
}

fn serve(socket: impl Read + Write, calls: &Sender<Call>) -> io::Result<()> {
    let mut socket = BufReader::new(socket);
    loop {
        let head = Vec::from_iter(
            socket
                .by_ref()
                .lines()
                .map_while(Result::ok)
                .take_while(|it| !it.is_empty()),
        );
        let fields = head.iter().filter_map(|it| it.split_once(": "));
        let headers =
            HeaderMap::<HeaderValue>::from_iter(fields.map(|(name, value)| {
                (name.parse::<HeaderName>().unwrap(), value.parse().unwrap())
            }));
        let length = headers
            .get("content-length")
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut body = vec![0; length.to_str().unwrap().parse().unwrap()];
        socket.read_exact(&mut body)?;
        let ((answer, answers), body) = (bounded(1), String::from_utf8(body).unwrap());
        calls
            .send(Call {
                line: head[0].clone(),
                headers,
                body,
                answer,
            })
            .map_err(|_| io::ErrorKind::BrokenPipe)?;
        socket
            .get_mut()
            .write_all(answers.recv().map_err(io::Error::other)?.as_bytes())?;
    }
}
