//! Runs one stream as a consumer of the journal.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use regex::Regex;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::config::{Action, Stored};
use super::sockets::{Balancer, Broadcaster, Hub};
use super::status::Dispatched;
use super::target::{Kind, Mode};
use super::{Batch, Destination, Streams, cursor_name, webhook};
use crate::error::Result;
use crate::journal::{
    Consumer, Event, Failure, Handler, HandlerError, OnFailure, Patience, Settings,
};
use crate::store::tables::streams::StreamRow;
use crate::store::{Stop, StoreTransaction, json};

pub(super) type Factory =
    dyn Fn(&Value) -> Result<Box<dyn Destination>, HandlerError> + Send + Sync;

/// What a server has to make destinations from.
#[derive(Default)]
pub(super) struct Outlets {
    pub hub: Arc<Hub>,
    pub allows_private: bool,
    pub custom: HashMap<String, Box<Factory>>,
}

pub(super) fn start(
    streams: &Streams,
    outlets: &Arc<Outlets>,
    row: &StreamRow,
) -> Result<Consumer> {
    let config: Stored = json::decode(&row.config)?;
    let (kind, topic) = (config.kind()?.clone(), config.topic()?);
    let settings = Settings {
        batch_size: config.batch_size.max(1),
        linger: Duration::from_millis(config.batch_timeout_ms),
        backoff: config.backoff(),
        patience: Patience::Time(Duration::from_millis(config.retry_timeout_ms)),
        on_failure: match config.on_failure {
            Action::Block => OnFailure::Block,
            Action::Skip => OnFailure::DeadLetter,
        },
        blocked_pause: Duration::from_millis(config.blocked_retry_ms),
        isolates: false,
        is_at_most_once: matches!(
            kind,
            Kind::WebSocket {
                mode: Mode::Broadcast,
                ..
            }
        ),
        ..Settings::new(cursor_name(&row.name))
    };
    Consumer::spawn(&streams.journal.store, settings, |stop| Courier {
        name: row.name.clone(),
        revision: row.revision,
        topic,
        kind,
        outlets: Arc::clone(outlets),
        dispatched: Arc::clone(&streams.dispatched),
        stop,
        destination: None,
        number: 1,
    })
}

struct Courier {
    name: String,
    revision: i64,
    topic: Regex,
    kind: Kind,
    outlets: Arc<Outlets>,
    dispatched: Dispatched,
    stop: Stop,
    /// Made at the first batch, so that a failure to make it is retried and shown like any other.
    destination: Option<Box<dyn Destination>>,
    number: u64,
}

impl Handler for Courier {
    fn accepts(&self, event: &Event) -> bool {
        self.topic.is_match(event.event_type())
    }

    fn handle(
        &mut self,
        _: Option<&mut StoreTransaction<'_>>,
        events: &[Event],
    ) -> Result<(), Failure> {
        Failure::catch(|| {
            let [first, last] = [events.first(), events.last()].map(|it| it.map_or(0, Event::seq));
            let id = self.id(first, last);
            let destination = self.destination.take().map_or_else(|| self.connect(), Ok)?;
            self.dispatched
                .lock()
                .insert(self.name.clone(), (self.revision, last));
            let batch = Batch {
                stream: &self.name,
                id: &id,
                number: self.number,
                events,
            };
            self.destination.insert(destination).deliver(&batch)?;
            self.number += 1;
            Ok(())
        })
    }
}

impl Courier {
    /// A receiver may drop an id that it has seen, so two batches share one only if they are equal.
    fn id(&self, first: u64, last: u64) -> String {
        let digest = Sha256::digest(format!("{}:{first}:{last}:{}", self.revision, self.name));
        digest[..16]
            .iter()
            .fold("msg_".to_owned(), |id, byte| id + &format!("{byte:02x}"))
    }

    fn connect(&self) -> Result<Box<dyn Destination>, HandlerError> {
        let (hub, stop) = (Arc::clone(&self.outlets.hub), self.stop.clone());
        Ok(match &self.kind {
            Kind::Webhook(webhook) => {
                Box::new(webhook::Caller::new(webhook, self.outlets.allows_private)?)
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
                    &settings.0,
                )?
            }
        })
    }
}
