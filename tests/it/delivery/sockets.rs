//! WebSocket clients: load balancing and broadcast.

use std::io::Read;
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
        assert!(self.0.read().unwrap().is_pong());
    }

    fn send(&mut self, message: Value) {
        self.0.send(Message::text(message.to_string())).unwrap();
    }

    /// The next batch's number and events.
    fn batch(&mut self) -> (u64, Vec<u64>) {
        let text = std::iter::repeat_with(|| self.0.read().unwrap())
            .find(Message::is_text)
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
