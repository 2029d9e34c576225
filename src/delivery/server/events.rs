//! The journal as server-sent events.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::http::Request;
use crate::error::{Error, Result};
use crate::journal::{Filter, Journal, Poller, Start};
use crate::store::{Stop, time};

pub(super) fn poller(journal: &Journal, request: &Request) -> Result<Poller> {
    let resumed = request
        .header("last-event-id")
        .filter(|it| !it.is_empty())
        .map(str::to_owned);
    let start = match resumed
        .or_else(|| request.parameters("after").next())
        .as_deref()
    {
        None | Some("head") => Start::Head,
        Some("beginning") => Start::Beginning,
        Some(seq) => Start::After(
            seq.parse()
                .map_err(|_| Error::invalid("position", "must be a sequence number"))?,
        ),
    };
    let position = journal.store.read(|tx| start.reachable(tx))?;
    let filter = request
        .parameters("type")
        .fold(Filter::new(), |filter, it| filter.types([it]));
    let filter = request
        .parameters("key")
        .fold(filter, |filter, it| filter.keys([it]));
    Ok(journal
        .poller(Start::After(position))?
        .filter(filter)
        .limit(100))
}

/// Runs until the client has gone, which the next write shows. After an error the client comes
/// back by itself, and is then told.
pub(super) fn follow(
    mut poller: Poller,
    mut socket: &TcpStream,
    heartbeat: Duration,
    stop: &Stop,
) -> io::Result<()> {
    socket.write_all(b"retry: 1000\n\n")?;
    while !stop.is_due() {
        let events = poller
            .wait_until(time::deadline(heartbeat), stop)
            .map_err(io::Error::other)?;
        let mut text = if events.is_empty() {
            b":\n\n".to_vec()
        } else {
            Vec::new()
        };
        for event in events {
            write!(text, "id: {}\ndata: ", event.seq())?;
            serde_json::to_writer(&mut text, &event)?;
            text.extend(b"\n\n");
        }
        socket.write_all(&text)?;
    }
    Ok(())
}
