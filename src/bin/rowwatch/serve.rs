//! `rowwatch serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use rowwatch::delivery::{ServerBuilder, Streams};

use crate::failure::{Failure, Outcome};
use crate::output::say;
use crate::place::{Access, Place};
use crate::signals;

const TOKEN: &str = "ROWWATCH_TOKEN";

/// Run the delivery streams, with a JSON API, metrics and a status page
#[derive(clap::Args)]
#[command(
    after_help = "ROWWATCH_TOKEN sets a bearer token, which any address but loopback needs.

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
    let token = std::env::var_os(TOKEN).map(|it| it.to_string_lossy().trim().to_owned());
    if token.is_none() && !listen.ip().to_canonical().is_loopback() {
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
    let server = allow_host
        .into_iter()
        .fold(server, ServerBuilder::allow_host);
    let server = allow_origin
        .into_iter()
        .fold(server, ServerBuilder::allow_origin);
    let server = server.start().map_err(|error| match error {
        rowwatch::Error::InvalidArgument { name: "token", .. } => Failure::of(TOKEN, error),
        rowwatch::Error::Io(_) => Failure::of(listen, error),
        _ => error.into(),
    })?;
    // The server is of use whether or not anyone reads this.
    let _ = say(format!("listening on http://{}", server.address()));
    while !stop.is_made() && !server.has_ended() {
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(server.stop()?)
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min());
    found.ok_or("expected an address and a port, such as 127.0.0.1:7070")
}
