//! WebSocket clients, and the two ways of giving them batches.
//!
//! Each client has a thread that reads, and one that writes what waits in its `Outbox`. So a
//! stream's thread never waits for a socket.

mod hub;
mod outbox;
mod session;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{at, select};

pub(super) use hub::Hub;
pub(super) use session::serve;

use super::{Batch, Destination};
use crate::delivery::failure::{Advice, Failure};
use crate::journal::HandlerError;
use crate::store::{Stop, time};

const STOPPED: &str = "the stream was stopped";

/// A broadcast waits while even its fastest client is this far behind, as when it catches up.
const BROADCAST_WINDOW_BYTES: usize = 256 << 10;

pub(super) struct Balancer {
    pub hub: Arc<Hub>,
    pub stop: Stop,
    pub ack_timeout: Duration,
}

impl Destination for Balancer {
    fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError> {
        loop {
            let (client, number, verdict) = match self.hub.lend(batch.stream) {
                Ok(flight) => flight,
                Err(arrival) => select! {
                    recv(arrival) -> _ => continue,
                    recv(self.stop.0) -> _ => return Err(STOPPED.into()),
                },
            };
            client.send(outbox::text_frame(Batch { number, ..*batch }.to_json()));
            let verdict = select! {
                recv(verdict) -> verdict => verdict.ok(),
                recv(self.stop.0) -> _ => Some(verdict.try_recv().map_err(|_| STOPPED)?),
                recv(at(time::deadline(self.ack_timeout))) -> _ => return Err("the client has not acknowledged in time".into()),
            };
            // A client that leaves has refused nothing, so the next gets the batch at once.
            if let Some(verdict) = verdict {
                let refusal = |error: String| Failure {
                    advice: Advice::Isolate,
                    ..Failure::of(&*HandlerError::from(error))
                };
                return Ok(verdict.map_err(refusal)?);
            }
        }
    }
}

pub(super) struct Broadcaster {
    pub hub: Arc<Hub>,
    pub stop: Stop,
}

impl Destination for Broadcaster {
    fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError> {
        let (clients, number) = self.hub.gather(batch.stream);
        if !clients.is_empty() {
            let frame = outbox::text_frame(Batch { number, ..*batch }.to_json());
            clients
                .iter()
                .for_each(|client| client.send(Arc::clone(&frame)));
        }
        while !self.stop.is_due() && self.hub.least_backlog(batch.stream) > BROADCAST_WINDOW_BYTES {
            self.stop.sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}
