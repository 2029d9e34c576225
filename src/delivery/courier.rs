//! Carries a stream's batches to its destination.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::failure::{ClientStats, Failure};
use super::sockets::{Balancer, Broadcaster, Hub};
use super::status::Dispatched;
use super::tally::Tallies;
use super::target::{Kind, Mode};
use super::{Batch, Destination, Setup, Streams, webhook};
use crate::journal::{Event, HandlerError};
use crate::store::Stop;
use crate::store::tables::streams::StreamRow;

pub(super) type Factory = dyn Fn(Setup) -> Result<Box<dyn Destination>, HandlerError> + Send + Sync;

/// What a server has to make destinations from.
#[derive(Default)]
pub(super) struct Outlets {
    pub hub: Arc<Hub>,
    pub tallies: Tallies,
    pub allows_private: bool,
    pub custom: HashMap<String, Box<Factory>>,
}

pub(super) struct Courier {
    pub name: String,
    pub revision: i64,
    pub kind: Kind,
    epoch: i64,
    outlets: Arc<Outlets>,
    dispatched: Dispatched,
    stop: Stop,
    destination: Option<Outlet>,
    /// Its id and its number.
    last_batch: (String, u64),
}

enum Outlet {
    /// It has answers to show.
    Webhook(Box<webhook::Caller>),
    Other(Box<dyn Destination>),
}

impl Courier {
    pub fn new(
        streams: &Streams,
        outlets: &Arc<Outlets>,
        row: &StreamRow,
        kind: Kind,
        stop: Stop,
    ) -> Self {
        Self {
            name: row.name.clone(),
            revision: row.revision,
            kind,
            epoch: row.epoch,
            outlets: Arc::clone(outlets),
            dispatched: Arc::clone(&streams.dispatched),
            stop,
            destination: None,
            last_batch: (String::new(), 0),
        }
    }

    /// Makes the destination, unless that is done.
    pub fn prepare(&mut self) -> Result<(), Failure> {
        Failure::catch(|| {
            self.destination = Some(self.destination.take().map_or_else(|| self.connect(), Ok)?);
            Ok(())
        })
    }

    /// Gives the start of what the receiver has said.
    pub fn send(&mut self, events: &[Event]) -> Result<String, Failure> {
        let absence = |it: &Self| it.client_stats().unwrap_or_default().absence;
        let (began, absence_before) = (Instant::now(), absence(self));
        let outcome = Failure::catch(|| {
            let id = self.id(events);
            let number = self.last_batch.1 + u64::from(id != self.last_batch.0);
            self.last_batch = (id, number);
            let sent = (self.revision, events.last().map_or(0, Event::seq));
            self.dispatched.lock().insert(self.name.clone(), sent);
            let batch = Batch {
                stream: &self.name,
                id: &self.last_batch.0,
                number,
                events,
            };
            Ok(
                match self.destination.as_mut().ok_or("it has no destination")? {
                    Outlet::Webhook(caller) => caller.call(&batch)?,
                    Outlet::Other(destination) => {
                        destination.deliver(&batch).map(|()| String::new())?
                    }
                },
            )
        });
        if outcome.is_ok() || !self.stop.is_due() {
            let duration = began
                .elapsed()
                .saturating_sub(absence(self).saturating_sub(absence_before));
            self.outlets.tallies.note(
                &self.name,
                outcome.is_ok().then_some(events.len()),
                duration,
            );
        }
        outcome
    }

    pub fn client_stats(&self) -> Option<ClientStats> {
        matches!(self.kind, Kind::WebSocket { .. })
            .then(|| self.outlets.hub.client_stats(&self.name))
    }

    /// A receiver may drop an id that it has seen, so two batches share one only if they are equal.
    /// The times tell apart the events that have one number before and after a restore.
    fn id(&self, events: &[Event]) -> String {
        let mut digest = Sha256::new_with_prefix(format!("{}:{}", self.epoch, self.name));
        for Event(row) in events {
            digest.update([row.seq.to_be_bytes(), row.time.to_be_bytes()].as_flattened());
        }
        let digest = digest.finalize();
        digest[..16]
            .iter()
            .fold("msg_".to_owned(), |id, byte| id + &format!("{byte:02x}"))
    }

    fn connect(&self) -> Result<Outlet, HandlerError> {
        let (hub, stop) = (Arc::clone(&self.outlets.hub), self.stop.clone());
        Ok(Outlet::Other(match &self.kind {
            Kind::Webhook(webhook) => {
                return Ok(Outlet::Webhook(Box::new(webhook::Caller::new(
                    webhook,
                    self.outlets.allows_private,
                )?)));
            }
            Kind::WebSocket {
                mode: Mode::Broadcast,
                ..
            } => Box::new(Broadcaster { hub, stop }),
            &Kind::WebSocket { ack_timeout_ms, .. } => {
                let ack_timeout = Duration::from_millis(ack_timeout_ms);
                Box::new(Balancer {
                    hub,
                    stop,
                    ack_timeout,
                })
            }
            Kind::Custom { name, settings } => {
                let factory = self.outlets.custom.get(name);
                factory.ok_or_else(|| format!("this server has no destination named {name:?}"))?(
                    Setup {
                        stream: self.name.clone(),
                        settings: settings.0.clone(),
                        stop,
                    },
                )?
            }
        }))
    }
}
