//! The journal as server-sent events.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use regex::Regex;

use super::http::{Request, Response};
use crate::delivery::config::topic;
use crate::error::{Error, Result};
use crate::journal::{Event, Filter, Journal, Poller, Start};
use crate::store::tables::events::{self, Landmark};
use crate::store::{Stop, Tx, time};

pub(super) const MEDIA_TYPE: &str = "text/event-stream";
/// The milliseconds after which a client comes back.
const RETRY: &str = "retry: 1000\n";
const PRESENCE_CHECK: Duration = Duration::from_secs(1);
/// Each may take a megabyte once it is compiled.
const MAX_TOPICS: usize = 8;

/// Where a client wants to begin and, from a landmark, the time of the last event that it had read.
fn start(request: &Request) -> Result<(Start, Option<i64>)> {
    let resumed = request.header("last-event-id").filter(|it| !it.is_empty());
    let given = resumed
        .map(str::to_owned)
        .or_else(|| request.parameters("after").next());
    let bad = || {
        Error::invalid(
            "position",
            "must be a sequence number, or a number, @ and a time",
        )
    };
    let after = |seq: &str| seq.parse().map(Start::After).map_err(|_| bad());
    match given.as_deref().map(|it| it.split_once('@').ok_or(it)) {
        None | Some(Err("head")) => Ok((Start::Head, None)),
        Some(Err("beginning")) => Ok((Start::Beginning, None)),
        Some(Err(seq)) => Ok((after(seq)?, None)),
        Some(Ok((seq, time))) => {
            let time: jiff::Timestamp = time.parse().map_err(|_| bad())?;
            Ok((after(seq)?, Some(time.as_microsecond())))
        }
    }
}

/// A browser's EventSource hides the events that it has no listener for, so it can be sent a new
/// kind unasked. The Fetch standard gives its requests these two headers.
fn wants_landmarks(request: &Request) -> Result<bool> {
    match request.parameters("landmarks").next().as_deref() {
        None => Ok(request.lists("accept", MEDIA_TYPE) && request.lists("pragma", "no-cache")),
        Some("true") => Ok(true),
        Some("false") => Ok(false),
        Some(_) => Err(Error::invalid("landmarks", "must be true or false")),
    }
}

/// After a restore or a failover, the numbers of the events that were lost are given again.
fn require_same_journal(tx: &mut Tx<'_>, position: u64, time: i64) -> Result<()> {
    let events::Bounds { pruned, head } = events::bounds(tx)?;
    let is_another = |it: Landmark| it.seq > pruned && it.time != time;
    match position > head || Landmark::at(tx, position)?.is_some_and(is_another) {
        true => Err(Error::Diverged { seq: position }),
        false => Ok(()),
    }
}

/// An EventSource gives up for good at any status but 200, and tries again after a stream that ends.
pub(super) fn come_back() -> Response {
    Response::new(
        200,
        MEDIA_TYPE,
        format!("{RETRY}: the journal cannot be read now\n\n"),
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
    has_landmarks: bool,
}

impl Feed {
    pub fn asked_for(journal: &Journal, request: &Request) -> Result<Self> {
        let (start, time) = start(request)?;
        let topics = Vec::from_iter(request.parameters("topic"));
        if topics.len() > MAX_TOPICS {
            return Err(Error::invalid("topic", "over the limit of 8"));
        }
        // The poller comes first, so that it notices a loss that follows the check.
        let poller = journal.poller(start)?.filter(filter(request)).limit(100);
        journal.store.read_journal(|tx| {
            if let (Start::After(position), Some(time)) = (start, time) {
                require_same_journal(tx, position, time)?;
            }
            start.reachable(tx)
        })?;
        Ok(Self {
            topics: topics.iter().map(|it| topic(it)).collect::<Result<_>>()?,
            poller,
            has_landmarks: wants_landmarks(request)?,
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
        let mut mark = self.landmark(None);
        let first_mark = mark
            .as_deref()
            .filter(|_| self.has_landmarks)
            .unwrap_or_default();
        socket.write_all(format!("{RETRY}{opening}{first_mark}").as_bytes())?;
        while !stop.is_due() && !has_left(socket)? {
            let deadline = time::deadline(heartbeat.min(PRESENCE_CHECK));
            let events = match self.poller.wait_until(deadline, stop) {
                // With a bare number, the client would go on among the events that replace the lost ones.
                Err(Error::Diverged { .. }) => {
                    return socket.write_all(mark.unwrap_or_default().as_bytes());
                }
                events => events.map_err(io::Error::other)?,
            };
            mark = self.landmark(events.last()).or(mark);
            let is_wanted = |it: &Event| {
                self.topics.is_empty()
                    || self
                        .topics
                        .iter()
                        .any(|topic| topic.is_match(it.event_type()))
            };
            let mut text = Vec::new();
            for event in events.into_iter().filter(is_wanted) {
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
                text.extend(
                    mark.iter()
                        .filter(|_| self.has_landmarks)
                        .flat_map(|it| it.bytes()),
                );
                socket.write_all(&text)?;
                written_at = Instant::now();
            }
        }
        Ok(())
    }

    /// An event whose id is the place to resume at, with a time by which the journal is known again.
    fn landmark(&self, last_given: Option<&Event>) -> Option<String> {
        let position = self.poller.last_sequence();
        let (seq, time) = match self.poller.landmark.filter(|it| it.seq <= position) {
            Some(landmark) => (position, landmark.time),
            None => last_given.map(|it| (it.seq(), it.0.time))?,
        };
        Some(format!(
            "event: landmark\nid: {seq}@{}\ndata: {seq}\n\n",
            time::text(time)
        ))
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
