//! A server's settings.

use std::fmt;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Server;
use super::acceptor::Acceptor;
use super::guard::Guard;
use super::routes::Site;
use super::seats::Seats;
use crate::delivery::courier::Outlets;
use crate::delivery::supervisor::Supervisor;
use crate::delivery::{Destination, Setup, Streams};
use crate::error::{Error, Result};
use crate::journal::HandlerError;
use crate::store::Stop;
use crate::store::tables::STREAMS;

const MIN_TOKEN_BYTES: usize = 16;

impl Streams {
    /// Prepares a server for these streams.
    pub fn server(&self) -> ServerBuilder {
        ServerBuilder {
            streams: self.clone(),
            address: ([127, 0, 0, 1], 7070).into(),
            guard: Guard::default(),
            outlets: Outlets::default(),
            max_connections: 1000,
            idle_timeout: Duration::from_secs(60),
        }
    }
}

/// A server that has not started, from [`Streams::server`].
#[must_use = "the server runs only after `start`"]
pub struct ServerBuilder {
    streams: Streams,
    address: SocketAddr,
    guard: Guard,
    outlets: Outlets,
    max_connections: usize,
    idle_timeout: Duration,
}

impl ServerBuilder {
    /// Where to listen: `127.0.0.1:7070` by default. Any address but loopback needs a
    /// [`token`](Self::token).
    pub fn listen(mut self, address: impl Into<SocketAddr>) -> Self {
        self.address = address.into();
        self
    }

    /// A bearer token of at least 16 characters, which every route but `/health` then asks for.
    /// The server speaks no TLS, so put a proxy that does in front of it.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.guard.token = Some(token.into());
        self
    }

    /// A second token, which opens `/events` and nothing else, so that a browser need not hold the
    /// first. It needs a [`token`](Self::token) beside it.
    pub fn read_token(mut self, token: impl Into<String>) -> Self {
        self.guard.read_token = Some(token.into());
        self
    }

    /// Lets webhooks reach private, loopback, link-local and other addresses that are not public.
    pub fn allow_private(mut self, is_allowed: bool) -> Self {
        self.outlets.allows_private = is_allowed;
        self
    }

    /// Adds a name that requests may have in `Host`, beside `localhost` and loopback addresses.
    /// With a token, every address is allowed.
    pub fn allow_host(mut self, name: impl Into<String>) -> Self {
        self.guard.hosts.push(name.into());
        self
    }

    /// Adds an origin, such as `https://app.example`, whose pages may use the server.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.guard
            .origins
            .push(origin.into().trim_end_matches('/').to_owned());
        self
    }

    /// The connections that may be open, past which a new one gets 503: 1,000 by default. It is
    /// lowered to leave a quarter of the process's file descriptors to the streams, and up to 32 of
    /// the connections are kept from event streams and WebSockets.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections;
        self
    }

    /// How long a WebSocket may be silent: 60 s by default, and from 100 ms to a day. It is pinged
    /// after each third of that. A request must arrive, and a write get on, within a quarter.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// Adds a kind of destination for [custom targets](crate::delivery::Target::custom) of this
    /// name. `make` is called for each stream that has one.
    pub fn destination<D: Destination>(
        mut self,
        name: impl Into<String>,
        make: impl Fn(Setup) -> Result<D, HandlerError> + Send + Sync + 'static,
    ) -> Self {
        self.outlets.custom.insert(
            name.into(),
            Box::new(move |setup| Ok(Box::new(make(setup)?))),
        );
        self
    }

    /// Binds the address, and starts the streams.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a setting out of range or a missing token, and [`Error::Io`]
    /// if the address cannot be bound.
    pub fn start(self) -> Result<Server> {
        self.check()?;
        let socket = TcpListener::bind(self.address)?;
        let ((sender, stop), outlets) = (Stop::new(), Arc::new(self.outlets));
        let wake = self.streams.journal.store.wake_on(STREAMS)?;
        let supervisor = Supervisor::new(self.streams.clone(), Arc::clone(&outlets));
        let max_connections = within_descriptor_limit(self.max_connections);
        let site = Site {
            seats: Seats::new(max_connections - (max_connections / 16).min(32)),
            streams: self.streams,
            outlets,
            guard: self.guard,
            idle_timeout: self.idle_timeout,
            stop: stop.clone(),
        };
        let acceptor = Acceptor::start(socket, site, max_connections)?;
        let thread = thread::Builder::new().name("rowwatch-streams".into());
        let supervisor = Some(thread.spawn(move || supervisor.run(&wake, &stop))?);
        Ok(Server {
            stop: Some(sender),
            supervisor,
            acceptor,
        })
    }

    fn check(&self) -> Result<()> {
        let is_usable = |token: &String| {
            token.len() >= MIN_TOKEN_BYTES && token.bytes().all(|it| it.is_ascii_graphic())
        };
        match &self.guard.token {
            Some(token) if !is_usable(token) => Err(Error::invalid(
                "token",
                "must be at least 16 visible ASCII characters",
            )),
            _ if self.guard.read_token.as_ref().is_some_and(|it| {
                !is_usable(it) || self.guard.token.as_ref().is_none_or(|main| main == it)
            }) =>
            {
                Err(Error::invalid(
                    "read token",
                    "must be at least 16 visible ASCII characters, beside a main token that differs from it",
                ))
            }
            None if !self.address.ip().to_canonical().is_loopback() => Err(Error::invalid(
                "address",
                "any but loopback needs a bearer token",
            )),
            _ if !self.guard.origins.iter().all(|it| it.contains("://")) => Err(Error::invalid(
                "origin",
                "must have a scheme and a host, such as https://app.example",
            )),
            _ if self.max_connections == 0 => {
                Err(Error::invalid("max_connections", "must be at least 1"))
            }
            _ if !(100..=86_400_000).contains(&self.idle_timeout.as_millis()) => Err(
                Error::invalid("idle_timeout", "must be from 100 ms to a day"),
            ),
            _ => Ok(()),
        }
    }
}

/// Idle clients must not take the descriptors that webhooks and the database need.
fn within_descriptor_limit(wanted: usize) -> usize {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        let room = limit
            .saturating_sub((limit / 4).max(64))
            .max(1)
            .try_into()
            .unwrap_or(usize::MAX);
        if room < wanted {
            log::info!("the limit of {limit} open files leaves room for {room} connections");
            return room;
        }
    }
    wanted
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerBuilder")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
