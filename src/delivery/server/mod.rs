//! The server: it runs the streams, and answers HTTP and WebSocket on one port.

mod acceptor;
mod api;
mod builder;
mod events;
mod guard;
mod http;
mod metrics;
mod page;
mod routes;
mod seats;

use std::net::SocketAddr;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

pub use builder::ServerBuilder;

use crate::error::{Error, Result};
use acceptor::Acceptor;

/// A running server, from [`Streams::server`](super::Streams::server). Dropping it does what
/// [`stop`](Self::stop) does.
///
/// Several may run on one database. Each stream runs on one of them, and the others stand by.
#[derive(Debug)]
#[must_use = "dropping it stops the server"]
pub struct Server {
    stop: Option<Sender<()>>,
    supervisor: Option<JoinHandle<Result<()>>>,
    acceptor: Acceptor,
}

impl Server {
    /// Where it listens, with the port that the system has chosen in place of 0.
    pub fn address(&self) -> SocketAddr {
        self.acceptor.address
    }

    /// Whether an error has ended its streams, which [`stop`](Self::stop) then gives.
    pub fn has_ended(&self) -> bool {
        self.supervisor.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Lets webhook requests finish, saves the checkpoints, closes the connections and joins the
    /// threads.
    ///
    /// # Errors
    /// The one that has ended its streams. It outlasts a locked or unreachable database, and ends
    /// at a replaced file.
    pub fn stop(mut self) -> Result<()> {
        self.halt()
    }

    fn halt(&mut self) -> Result<()> {
        self.stop = None;
        let joined = self.supervisor.take().map(JoinHandle::join);
        joined.map_or(Ok(()), |it| it.map_err(|panic| Error::panicked(&*panic))?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.halt();
    }
}
