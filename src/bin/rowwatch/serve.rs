//! `rowwatch serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use rowwatch::crossbeam_channel::bounded;
use rowwatch::delivery::{ServerBuilder, Streams};

use crate::failure::{Failure, Outcome};
use crate::output::{complain, say};
use crate::place::{Access, Place};
use crate::signals;

const TOKEN: &str = "ROWWATCH_TOKEN";
const READ_TOKEN: &str = "ROWWATCH_READ_TOKEN";
/// How long a stop waits for webhooks to answer.
const LAST_CALL: Duration = Duration::from_secs(5);

/// Run the delivery streams, with a JSON API, metrics and a status page
#[derive(clap::Args)]
#[command(
    after_help = "ROWWATCH_TOKEN sets a bearer token, which a proxy or any address but loopback needs.
ROWWATCH_READ_TOKEN sets a second one, which opens only /events.

Examples:
  rowwatch serve shop.db
  rowwatch serve shop.db --listen 0.0.0.0:7070 --allow-host events.example"
)]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// Where to listen
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:7070", value_parser = address)]
    listen: SocketAddr,
    /// Let webhooks reach private and loopback addresses
    #[arg(long)]
    allow_private: bool,
    /// A name by which clients may reach this server
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// An origin whose pages may use this server
    #[arg(long, value_name = "URL")]
    allow_origin: Vec<String>,
    /// The connections that may be open
    #[arg(long, value_name = "N", default_value_t = 1000)]
    max_connections: usize,
}

pub fn run(
    Arguments {
        db,
        listen,
        allow_private,
        allow_host,
        allow_origin,
        max_connections,
    }: Arguments,
) -> Outcome {
    let [token, read_token] = [TOKEN, READ_TOKEN]
        .map(|it| Some(std::env::var_os(it)?.to_string_lossy().trim().to_owned()));
    let is_open = token.is_none();
    if is_open && !listen.ip().to_canonical().is_loopback() {
        return Err(Failure::of(
            listen,
            format!("any address but loopback needs a bearer token: set {TOKEN}"),
        ));
    }
    let stop = signals::stop_request()?;
    let server = Streams::open(&db.store(Access::Write)?)?.server();
    let server = server
        .listen(listen)
        .allow_private(allow_private)
        .max_connections(max_connections);
    let server = token.into_iter().fold(server, ServerBuilder::token);
    let server = read_token
        .into_iter()
        .fold(server, ServerBuilder::read_token);
    let server = allow_host
        .into_iter()
        .fold(server, ServerBuilder::allow_host);
    let server = allow_origin
        .into_iter()
        .fold(server, ServerBuilder::allow_origin);
    let server = server.start().map_err(|error| match error {
        rowwatch::Error::InvalidArgument { name: "token", .. } => Failure::of(TOKEN, error),
        rowwatch::Error::InvalidArgument {
            name: "read token", ..
        } => Failure::of(READ_TOKEN, error),
        rowwatch::Error::Io(_) => Failure::of(listen, error),
        _ => error.into(),
    })?;
    // The server is of use whether or not anyone reads this.
    let _ = say(format!("listening on http://{}", server.address()));
    if is_open {
        complain(format!(
            "{TOKEN} is not set, so any program on this machine, and any client of a proxy, may read events and change streams"
        ));
    }
    while !stop.is_made() && !server.has_ended() {
        std::thread::sleep(Duration::from_millis(100));
    }
    let (sender, stopped) = bounded(1);
    std::thread::Builder::new().spawn(move || sender.send(server.stop()))?;
    let outcome = stopped.recv_timeout(LAST_CALL / 5).or_else(|_| {
        complain("stopping: waiting a few seconds for webhooks to answer");
        stopped.recv_timeout(LAST_CALL - LAST_CALL / 5)
    });
    Ok(outcome.unwrap_or_else(|_| {
        complain("a webhook has not answered, and will get its batch again");
        Ok(())
    })?)
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min());
    found.ok_or("expected an address and a port, such as 127.0.0.1:7070")
}
