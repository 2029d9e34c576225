//! WebSocket clients: load balancing and broadcast.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rowwatch::delivery::WebSocket;
use rowwatch::journal::NewEvent;
use serde_json::{Value, json};
use tungstenite::Message;
use tungstenite::protocol::frame::coding::CloseCode;

use super::{Post, brisk, connect, seqs};
use crate::journal::append;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    a_client_that_leaves_or_is_away_costs_the_batch_nothing,
    a_start_that_can_bring_nothing_is_answered,
    a_batch_that_is_not_acknowledged_in_time_comes_again,
    five_hundred_clients_hear_a_broadcast,
    a_slow_client_is_dropped_and_holds_nobody_up,
    a_client_that_breaks_the_limits_is_told_and_closed,
    a_batch_goes_round_until_its_holder_acknowledges_it
);

struct Client(tungstenite::WebSocket<TcpStream>);

impl Client {
    /// It has started the stream `s`.
    fn new(post: &Post) -> Self {
        let address = post.server.address();
        let mut client = Self(
            tungstenite::client(format!("ws://{address}/ws"), connect(address))
                .unwrap()
                .0,
        );
        client.send(json!({"type": "start", "stream": "s"}));
        client
    }

    /// Returns once the server has read it.
    fn send_and_sync(&mut self, message: Value) {
        self.send(message);
        self.0.send(Message::Ping("sync".into())).unwrap();
        while !self.0.read().unwrap().is_pong() {}
    }

    fn send(&mut self, message: Value) {
        self.0.send(Message::text(message.to_string())).unwrap();
    }

    /// The next batch's number and events.
    fn batch(&mut self) -> (u64, Vec<u64>) {
        let text = std::iter::repeat_with(|| self.0.read().unwrap())
            .find(|it| it.is_text() && it.to_text().unwrap().contains("event_batch"))
            .unwrap();
        let batch: Value = serde_json::from_slice(&text.into_data()).unwrap();
        (batch["batchNumber"].as_u64().unwrap(), seqs(&batch))
    }
}

fn ack(number: impl Into<Value>) -> Value {
    json!({"type": "ack", "stream": "s", "batchNumber": number.into()})
}

fn a_batch_goes_round_until_its_holder_acknowledges_it(site: &Site) {
    let post = site.post(|it| it);
    post.streams
        .upsert("s", &brisk(WebSocket::load_balance()).batch_size(1))
        .unwrap();
    append(&post.journal, "a b c");
    let mut one = Client::new(&post);
    assert_eq!(one.batch(), (1, vec![1]));
    let mut other = Client::new(&post);
    other.send_and_sync(ack(1));
    one.send_and_sync(ack(7));
    one.send(json!({"type": "nack", "stream": "s", "batchNumber": 1, "message": "not now"}));

    assert_eq!(other.batch(), (2, vec![1]));
    assert!(
        post.status_when(|_| true)
            .error
            .unwrap()
            .ends_with("not now")
    );
    other.send(json!({"type": "error", "stream": "s", "batchNumber": 2}));
    assert_eq!(one.batch(), (3, vec![1]));
    one.send(json!({"type": "ack", "stream": "s"}));
    assert_eq!(other.batch(), (4, vec![2]));
    drop(other);
    assert_eq!(one.batch(), (5, vec![2]));
    one.send(ack(5));
    assert_eq!(
        (one.batch(), post.status_when(|_| true).checkpoint),
        ((6, vec![3]), 2)
    );
}

fn a_batch_that_is_not_acknowledged_in_time_comes_again(site: &Site) {
    let post = site.post(|it| it);
    let mut client = Client::new(&post);
    post.streams
        .upsert(
            "s",
            &brisk(WebSocket::load_balance().ack_timeout(Duration::from_millis(10))),
        )
        .unwrap();
    append(&post.journal, "a");
    assert_eq!(
        [client.batch(), client.batch()],
        [(1, vec![1]), (2, vec![1])]
    );
}

fn five_hundred_clients_hear_a_broadcast(site: &Site) {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit {
            current: limit.maximum,
            ..limit
        },
    )
    .unwrap();
    let post = site.post(|it| it);
    post.streams
        .upsert("s", &brisk(WebSocket::broadcast()).batch_size(1))
        .unwrap();
    append(&post.journal, "unheard");
    post.status_when(|it| it.highest_dispatched == 1 && it.checkpoint == 1);
    let mut clients = Vec::from_iter((0..500).map(|_| Client::new(&post)));
    post.await_clients(500);
    append(&post.journal, "a b c");
    for client in &mut clients {
        // The checkpoint is saved first, so the first client may still have heard that event.
        let heard = std::iter::repeat_with(|| client.batch().1[0]).skip_while(|&it| it == 1);
        assert!(heard.take(3).eq(2..=4));
    }
}

fn a_slow_client_is_dropped_and_holds_nobody_up(site: &Site) {
    let post = site.post(|it| it.idle_timeout(crate::support::site::HOUR));
    let (_slow, mut fast) = (Client::new(&post), Client::new(&post));
    post.await_clients(2);
    post.journal
        .append_batch(&vec![NewEvent::new("a", &"x".repeat(1 << 20)).unwrap(); 48])
        .unwrap();
    post.streams
        .upsert("s", &brisk(WebSocket::broadcast()).batch_size(1))
        .unwrap();
    assert!((1..=48).all(|seq| fast.batch().1 == [seq]));
    post.await_clients(1);
}

fn a_client_that_breaks_the_limits_is_told_and_closed(site: &Site) {
    let post = site.post(|it| it);
    post.streams
        .upsert("s", &brisk(WebSocket::broadcast()))
        .unwrap();
    let masked = |first: u8, byte: u8| vec![first, 0x81, 0, 0, 0, 0, byte];
    for (frame, expected) in [
        (vec![0x81, 1, b'1'], CloseCode::Protocol),
        (masked(0x83, 0), CloseCode::Protocol),
        (masked(0x81, 0xff), CloseCode::Invalid),
    ] {
        let mut client = Client::new(&post);
        client.0.get_mut().write_all(&frame).unwrap();
        assert!(
            matches!(client.0.read(), Ok(Message::Close(Some(frame))) if frame.code == expected)
        );
    }
    for (message, expected) in [
        ("x".repeat(70_000), CloseCode::Size),
        ("[".into(), CloseCode::Policy),
    ] {
        let mut client = Client::new(&post);
        client.send_and_sync(json!({"type": "unknown"}));
        client.0.send(Message::text(message)).unwrap();
        assert!(
            matches!(client.0.read(), Ok(Message::Close(Some(frame))) if frame.code == expected)
        );
    }
    let mut client = Client::new(&post);
    post.server.stop().unwrap();
    assert!(
        matches!(client.0.read(), Ok(Message::Close(Some(frame))) if frame.code == CloseCode::Away)
    );

    // One that answers no ping.
    let post = site.post(|it| it.idle_timeout(Duration::from_secs(3)));
    let mut pings = Vec::new();
    Client::new(&post)
        .0
        .get_mut()
        .read_to_end(&mut pings)
        .unwrap();
    assert!(pings.starts_with(&[0x89, 0]));
}

#[test]
fn a_broadcast_that_cannot_save_its_checkpoint_drops_nothing() {
    crate::support::capture_logs();
    let site = Site::sqlite();
    let db = rowwatch::Database::builder()
        .busy_timeout(Duration::ZERO)
        .open(&site.address)
        .unwrap();
    let (streams, journal) = (
        rowwatch::delivery::Streams::open(&db).unwrap(),
        rowwatch::journal::Journal::open(&db).unwrap(),
    );
    let hour = crate::support::site::HOUR;
    streams
        .upsert(
            "locked",
            &brisk(WebSocket::broadcast())
                .batch_size(2)
                .batch_timeout(hour),
        )
        .unwrap();
    let server = streams
        .server()
        .listen(([127, 0, 0, 1], 0))
        .start()
        .unwrap();
    let post = Post {
        server,
        streams,
        journal,
    };
    let mut client = Client::new(&post);
    client.send_and_sync(json!({"type": "start", "stream": "locked"}));
    crate::support::site::eventually(|| {
        site.select("SELECT token != 0 FROM rowwatch_cursors") == "1"
    });

    // Events become readable while another connection takes the write lock.
    let blocker = site.connection();
    let pair = [crate::journal::event("a"), crate::journal::event("a")];
    let has_failed = || !crate::support::logged("\"stream:locked\" will try again").is_empty();
    let mut head = 0;
    while !has_failed() {
        head = *post.journal.append_batch_in(&blocker, &pair).unwrap().end();
        blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
        crate::support::site::eventually(|| {
            has_failed() || post.journal.cursors().unwrap()[0].position == head
        });
        blocker.execute_batch("COMMIT").unwrap();
    }
    assert!((0..head / 2).flat_map(|_| client.batch().1).eq(1..=head));
}

fn a_client_that_leaves_or_is_away_costs_the_batch_nothing(site: &Site) {
    let (post, timeout) = (site.post(|it| it), Duration::from_secs(2));
    let config = brisk(WebSocket::load_balance())
        .backoff(rowwatch::store::Backoff::fixed(crate::support::site::HOUR));
    let config = config.on_failure(rowwatch::journal::OnFailure::DeadLetter);
    post.streams
        .upsert("s", &config.retry_timeout(timeout))
        .unwrap();
    append(&post.journal, "a");
    for _ in 0..3 {
        assert_eq!(Client::new(&post).batch().1, [1]);
    }
    assert_eq!(post.status_when(|_| true).attempts, 0);

    // The retry timeout passes while nobody is there, and each new client ends the hour's pause.
    for attempts in 1..=2 {
        let mut refusing = Client::new(&post);
        refusing.batch();
        refusing.send_and_sync(json!({"type": "nack"}));
        drop(refusing);
        let failed_at = post
            .status_when(|it| it.attempts == attempts)
            .error_at
            .unwrap();
        crate::support::site::eventually(|| {
            attempts == 2 || failed_at.elapsed().is_ok_and(|it| it > timeout)
        });
    }
    let mut last = Client::new(&post);
    last.batch();
    last.send(ack(0));
    assert_eq!(post.status_when(|it| it.checkpoint == 1).dead_letters, 0);
}

fn a_start_that_can_bring_nothing_is_answered(site: &Site) {
    let post = site.post(|it| it);
    post.streams
        .upsert(
            "hook",
            &brisk(rowwatch::delivery::Target::custom("other", ().into())),
        )
        .unwrap();
    let mut client = Client::new(&post);
    client.send(json!({"type": "start", "stream": "hook"}));
    for (stream, message) in [
        ("s", "there is no such stream"),
        ("hook", "this stream does not deliver to WebSockets"),
    ] {
        let said: Value = serde_json::from_slice(&client.0.read().unwrap().into_data()).unwrap();
        assert_eq!(
            said,
            json!({"type": "error", "stream": stream, "message": message})
        );
    }
}
