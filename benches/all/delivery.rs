//! Events to a webhook on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crossbeam_channel::{Sender, unbounded};
use rowwatch::Database;
use rowwatch::delivery::{StreamConfig, Streams, Webhook};
use rowwatch::journal::Journal;

use crate::measure::{Bench, Target, report};
use crate::protocol::{Outcome, repeat};
use crate::served::batch;

const BATCH_SIZE: usize = 500;

pub fn run(bench: &Bench) -> Outcome<()> {
    let (db, batches) = (Database::open(bench.new_path())?, bench.size(200));
    Journal::open(&db)?.append_batch(&batch(batches * BATCH_SIZE)?)?;
    let (listener, (sender, received)) = (TcpListener::bind("127.0.0.1:0")?, unbounded());
    let webhook = Webhook::new(format!("http://{}/", listener.local_addr()?))
        .secret("whsec_YSBzZWNyZXQgb2YgdHdlbnR5LWZvdXIgYnl0ZXM=");
    std::thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|socket| drop(receive(socket, &sender)))
    });

    let (streams, config) = (
        Streams::open(&db)?,
        StreamConfig::new(webhook).batch_size(BATCH_SIZE),
    );
    let mut deliver = || {
        streams.delete("s")?;
        streams.upsert("s", &config)?;
        let _server = streams
            .server()
            .listen(([127, 0, 0, 1], 0))
            .allow_private(true)
            .start()?;
        repeat(batches, |_| {
            assert_eq!(received.recv()?, BATCH_SIZE);
            Ok(())
        })
    };
    let [seconds] = bench.alternate(7, [&mut deliver])?;
    let rate = (batches * BATCH_SIZE) as f64 / seconds.median() / 1000.0;
    report(
        "signed batches of 500, thousand events a second",
        rate,
        Target::AtLeast(300.0),
        "FULL",
    );
    Ok(())
}

/// Sends the number of events in each request.
fn receive(socket: TcpStream, counts: &Sender<usize>) -> Outcome<()> {
    let mut socket = BufReader::new(socket);
    loop {
        let head = socket
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|it| !it.is_empty());
        let length = head
            .filter_map(|it| it.strip_prefix("content-length: ")?.parse().ok())
            .last();
        let body = io::read_to_string(socket.by_ref().take(length.ok_or("closed")?))?;
        socket
            .get_mut()
            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
        counts.send(body.matches("\"sequenceId\"").count())?;
    }
}
