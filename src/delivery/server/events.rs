//! The journal as server-sent events.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::http::Request;
use crate::error::{Error, Result};
use crate::journal::{Filter, Journal, Poller, Start};
use crate::store::{Stop, time};

const PRESENCE_CHECK: Duration = Duration::from_secs(1);

fn start(request: &Request) -> Result<Start> {
    let resumed = request
        .header("last-event-id")
        .filter(|it| !it.is_empty())
        .map(str::to_owned);
    Ok(
        match resumed
            .or_else(|| request.parameters("after").next())
            .as_deref()
        {
            None | Some("head") => Start::Head,
            Some("beginning") => Start::Beginning,
            Some(seq) => Start::After(
                seq.parse()
                    .map_err(|_| Error::invalid("position", "must be a sequence number"))?,
            ),
        },
    )
}

pub(super) fn poller(journal: &Journal, request: &Request) -> Result<Poller> {
    let start = start(request)?;
    journal.store.read_journal(|tx| start.reachable(tx))?;
    let filter = request
        .parameters("type")
        .fold(Filter::new(), |filter, it| filter.types([it]));
    let filter = request
        .parameters("key")
        .fold(filter, |filter, it| filter.keys([it]));
    Ok(journal.poller(start)?.filter(filter).limit(100))
}

/// Runs until the client has gone. After an error it comes back by itself, and is then told.
pub(super) fn follow(
    mut poller: Poller,
    request: &Request,
    mut socket: &TcpStream,
    heartbeat: Duration,
    stop: &Stop,
) -> io::Result<()> {
    // An id without data moves only the place at which the client will resume.
    let (mut told, mut written_at) = (poller.last_sequence(), Instant::now());
    let opening = if matches!(start(request), Ok(Start::Head)) {
        format!("id: {told}\n")
    } else {
        String::new()
    };
    socket.write_all(format!("retry: 1000\n{opening}\n").as_bytes())?;
    while !stop.is_due() && !has_left(socket)? {
        let events = poller.wait_until(time::deadline(heartbeat.min(PRESENCE_CHECK)), stop);
        let mut text = Vec::new();
        for event in events.map_err(io::Error::other)? {
            told = event.seq();
            write!(text, "id: {told}\ndata: ")?;
            serde_json::to_writer(&mut text, &event)?;
            text.extend(b"\n\n");
        }
        if text.is_empty() && written_at.elapsed() >= heartbeat {
            match std::mem::replace(&mut told, poller.last_sequence()) == told {
                true => text.extend(b":\n\n"),
                false => write!(text, "id: {told}\n\n")?,
            }
        }
        if !text.is_empty() {
            socket.write_all(&text)?;
            written_at = Instant::now();
        }
    }
    Ok(())
}

fn has_left(socket: &TcpStream) -> io::Result<bool> {
    socket.set_nonblocking(true)?;
    let has_left = matches!(socket.peek(&mut [0]), Ok(0));
    socket.set_nonblocking(false).map(|()| has_left)
}
