//! The journal as server-sent events.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use regex::Regex;

use super::http::Request;
use crate::delivery::config::topic;
use crate::error::{Error, Result};
use crate::journal::{Event, Filter, Journal, Poller, Start};
use crate::store::{Stop, time};

const PRESENCE_CHECK: Duration = Duration::from_secs(1);
/// Each may take a megabyte once it is compiled.
const MAX_TOPICS: usize = 8;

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

/// The `type` and `key` parameters.
pub(super) fn filter(request: &Request) -> Filter {
    let filter = request
        .parameters("type")
        .fold(Filter::new(), |filter, it| filter.types([it]));
    request
        .parameters("key")
        .fold(filter, |filter, it| filter.keys([it]))
}

pub(super) struct Feed {
    poller: Poller,
    /// An event's type must match one, if there are any.
    topics: Vec<Regex>,
    begins_at_head: bool,
}

impl Feed {
    pub fn asked_for(journal: &Journal, request: &Request) -> Result<Self> {
        let start = start(request)?;
        let topics = Vec::from_iter(request.parameters("topic"));
        if topics.len() > MAX_TOPICS {
            return Err(Error::invalid("topic", "over the limit of 8"));
        }
        journal.store.read_journal(|tx| start.reachable(tx))?;
        Ok(Self {
            topics: topics.iter().map(|it| topic(it)).collect::<Result<_>>()?,
            poller: journal.poller(start)?.filter(filter(request)).limit(100),
            begins_at_head: start == Start::Head,
        })
    }

    /// Runs until the client has gone. After an error it comes back by itself, and is then told.
    pub fn follow(
        mut self,
        mut socket: &TcpStream,
        heartbeat: Duration,
        stop: &Stop,
    ) -> io::Result<()> {
        let (mut told, mut written_at) = (self.poller.last_sequence(), Instant::now());
        let opening = if self.begins_at_head {
            position(told)
        } else {
            "\n".to_owned()
        };
        socket.write_all(format!("retry: 1000\n{opening}").as_bytes())?;
        while !stop.is_due() && !has_left(socket)? {
            let events = self
                .poller
                .wait_until(time::deadline(heartbeat.min(PRESENCE_CHECK)), stop);
            let is_wanted = |it: &Event| {
                self.topics.is_empty()
                    || self
                        .topics
                        .iter()
                        .any(|topic| topic.is_match(it.event_type()))
            };
            let mut text = Vec::new();
            for event in events
                .map_err(io::Error::other)?
                .into_iter()
                .filter(is_wanted)
            {
                told = event.seq();
                write!(text, "id: {told}\ndata: ")?;
                serde_json::to_writer(&mut text, &event)?;
                text.extend(b"\n\n");
            }
            if text.is_empty() && written_at.elapsed() >= heartbeat {
                match std::mem::replace(&mut told, self.poller.last_sequence()) == told {
                    true => text.extend(b":\n\n"),
                    false => text.extend(position(told).bytes()),
                }
            }
            if !text.is_empty() {
                socket.write_all(&text)?;
                written_at = Instant::now();
            }
        }
        Ok(())
    }
}

/// Moves the place at which the client will resume. Some clients ignore an id without data, and an
/// event with a name does not reach `onmessage`.
fn position(seq: u64) -> String {
    format!("event: position\nid: {seq}\ndata: {seq}\n\n")
}

fn has_left(socket: &TcpStream) -> io::Result<bool> {
    socket.set_nonblocking(true)?;
    let has_left = matches!(socket.peek(&mut [0]), Ok(0));
    socket.set_nonblocking(false).map(|()| has_left)
}
