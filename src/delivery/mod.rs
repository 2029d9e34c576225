//! Delivers the journal to webhooks, WebSockets and browsers, with threads and blocking sockets.
//!
//! [`Streams`] are stored in the database, and a [`Server`] runs them. See
//! [the guide](crate::guide::delivery).

mod batch;
mod config;
mod courier;
mod destination;
mod failure;
mod hidden;
mod retry;
mod server;
mod sockets;
mod status;
mod supervisor;
mod tally;
mod target;
mod webhook;

pub use batch::Batch;
pub use config::StreamConfig;
pub use destination::{Destination, Setup};
pub use server::{Server, ServerBuilder};
pub use status::{StreamInfo, StreamStatus, StreamWarning};
pub use target::{Target, WebSocket};
pub use webhook::{Method, Webhook};

use crate::error::{Error, Result};
use crate::journal::{Cursor, Journal, Start};
use crate::store::tables::streams::{self, cursor_name};
use crate::store::{Backend, Tx, json};
use status::Dispatched;

/// What a stream's cursor has in place of filters, so that no consumer can take it for its own.
const CURSOR_FILTERS: &str = "\"stream\"";
const MAX_NAME_BYTES: usize = 255;

/// The delivery streams of one database. Each is a consumer of the journal with a destination.
/// A running [`Server`], in any process, picks up each change.
///
/// ```
/// use rowwatch::delivery::{StreamConfig, Streams, WebSocket};
///
/// let streams = Streams::open(&rowwatch::Database::open_in_memory()?)?;
/// streams.upsert("orders", &StreamConfig::new(WebSocket::load_balance()).topic(r"^order\."))?;
/// let server = streams.server().listen(([127, 0, 0, 1], 0)).start()?;
/// println!("connect to ws://{}/ws", server.address());
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Streams {
    journal: Journal,
    dispatched: Dispatched,
}

impl Streams {
    /// Opens the [`Journal`].
    pub fn open(backend: &(impl Backend + ?Sized)) -> Result<Self> {
        let (journal, dispatched) = (Journal::open(backend)?, Dispatched::default());
        Ok(Self {
            journal,
            dispatched,
        })
    }

    /// Stores a stream. A new one runs from its first position. One that exists gets the new
    /// settings, keeps its checkpoint, and stays stopped if it is.
    pub fn upsert(&self, name: &str, config: &StreamConfig) -> Result<()> {
        if name.len() > MAX_NAME_BYTES || matches!(name, "." | "..") {
            return Err(Error::invalid(
                "stream name",
                "over the limit of 255 bytes, or only dots",
            ));
        }
        let stored = config.checked()?;
        self.change(name, |tx| {
            Cursor::create(tx, &cursor_name(name), CURSOR_FILTERS, stored.start.into())?;
            streams::upsert(tx, name, &json::encode("stream", stored)?)
        })
    }

    /// A stream's settings and statistics.
    pub fn get(&self, name: &str) -> Result<Option<StreamInfo>> {
        Ok(self.list()?.into_iter().find(|it| it.name == name))
    }

    /// Every stream, by name.
    pub fn list(&self) -> Result<Vec<StreamInfo>> {
        self.journal
            .store
            .read_journal(|tx| status::list(tx, &self.dispatched))
    }

    /// Lets a stream run. One that is waiting to retry tries at once.
    ///
    /// # Errors
    /// [`Error::NotFound`], here and in [`stop`](Self::stop) and [`reset`](Self::reset).
    pub fn start(&self, name: &str) -> Result<()> {
        self.change(name, |tx| revise(tx, name, Some(true)))
    }

    /// Stops a stream at its checkpoint. A batch that is in flight may still arrive.
    pub fn stop(&self, name: &str) -> Result<()> {
        self.change(name, |tx| revise(tx, name, Some(false)))
    }

    /// Moves a stream's checkpoint, to deliver events again or to pass over them.
    pub fn reset(&self, name: &str, to: Start) -> Result<()> {
        self.change(name, |tx| {
            revise(tx, name, None)?;
            Cursor::create(tx, &cursor_name(name), CURSOR_FILTERS, to)?;
            Cursor::reset(tx, &cursor_name(name), to)
        })
    }

    /// Deletes a stream with its cursor and dead letters, and tells whether there was one.
    pub fn delete(&self, name: &str) -> Result<bool> {
        self.change(name, |tx| {
            Ok(streams::delete(tx, name)?
                && Cursor::delete(tx, &cursor_name(name)).map(|_| true)?)
        })
    }

    fn change<T>(&self, name: &str, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        json::check_name("stream name", name)?;
        self.journal.store.catch_up()?;
        self.journal.store.change(work)
    }
}

fn revise(tx: &mut Tx<'_>, name: &str, is_running: Option<bool>) -> Result<()> {
    let found = streams::revise(tx, name, is_running)?.then_some(());
    found.ok_or_else(|| Error::not_found("stream", name))
}
