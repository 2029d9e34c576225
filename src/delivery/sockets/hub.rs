//! Which clients have started which stream, and who holds the batch in flight.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::outbox::Outbox;
use crate::delivery::failure::ClientStats;

/// An ack, or why there is none.
pub(super) type Verdict = Result<(), String>;

/// The client that is to have a batch, the batch's number, and where the verdict comes.
pub(super) type Loan = (Arc<Outbox>, u64, Receiver<Verdict>);

#[derive(Default)]
pub(in crate::delivery) struct Hub(Mutex<HashMap<String, Room>>);

#[derive(Default)]
struct Room {
    /// The first is next in turn.
    clients: VecDeque<Arc<Outbox>>,
    /// It outlives a restart of the stream, so that an old ack cannot pass for a new one.
    last_number: u64,
    /// The holder of the last batch.
    flight: Option<(Arc<Outbox>, Sender<Verdict>)>,
    /// Dropped to tell a stream that a client has come.
    arrival: Option<Sender<()>>,
    /// Up to `empty_since`.
    client_stats: ClientStats,
    empty_since: Option<Instant>,
}

impl Room {
    fn client_stats(&self) -> ClientStats {
        let absence =
            self.client_stats.absence + self.empty_since.map(|at| at.elapsed()).unwrap_or_default();
        ClientStats {
            absence,
            ..self.client_stats
        }
    }
}

impl Hub {
    /// Without a client, gives what to wait on.
    pub(super) fn lend(&self, stream: &str) -> Result<Loan, Receiver<()>> {
        let mut rooms = self.0.lock();
        let room = rooms.entry(stream.to_owned()).or_default();
        let Some(client) = room.clients.pop_front() else {
            let (sender, arrival) = bounded(0);
            room.arrival = Some(sender);
            room.empty_since.get_or_insert_with(Instant::now);
            return Err(arrival);
        };
        let (sender, verdict) = bounded(1);
        room.clients.push_back(Arc::clone(&client));
        room.flight = Some((Arc::clone(&client), sender));
        room.last_number += 1;
        Ok((client, room.last_number, verdict))
    }

    /// Every client, and the number for a broadcast.
    pub(super) fn gather(&self, stream: &str) -> (Vec<Arc<Outbox>>, u64) {
        let mut rooms = self.0.lock();
        let room = rooms.entry(stream.to_owned()).or_default();
        room.last_number += 1;
        (room.clients.iter().cloned().collect(), room.last_number)
    }

    pub(super) fn least_backlog(&self, stream: &str) -> usize {
        let rooms = self.0.lock();
        let clients = rooms.get(stream).into_iter().flat_map(|room| &room.clients);
        clients.map(|client| client.backlog()).min().unwrap_or(0)
    }

    pub fn client_stats(&self, stream: &str) -> ClientStats {
        self.0
            .lock()
            .get(stream)
            .map(Room::client_stats)
            .unwrap_or_default()
    }

    /// For each stream that has any.
    pub fn client_counts(&self) -> Vec<(String, usize)> {
        let rooms = self.0.lock();
        let counts = rooms
            .iter()
            .map(|(stream, room)| (stream.clone(), room.clients.len()));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    pub(super) fn join(&self, stream: &str, client: &Arc<Outbox>) {
        let mut rooms = self.0.lock();
        let room = rooms.entry(stream.to_owned()).or_default();
        // Ahead of one that may just have failed with the batch that is about to be sent again.
        let place = room
            .clients
            .len()
            .saturating_sub(room.last_number.min(1) as usize);
        room.clients.insert(place, Arc::clone(client));
        room.client_stats = ClientStats {
            arrivals: room.client_stats.arrivals + 1,
            ..room.client_stats()
        };
        (room.arrival, room.empty_since) = (None, None);
    }

    pub(super) fn leave(&self, stream: &str, client: &Arc<Outbox>) {
        let mut rooms = self.0.lock();
        let Some(room) = rooms.get_mut(stream) else {
            return;
        };
        room.clients.retain(|it| !Arc::ptr_eq(it, client));
        room.flight
            .take_if(|(holder, _)| Arc::ptr_eq(holder, client));
        room.empty_since = room.clients.is_empty().then(Instant::now);
        if room.clients.is_empty() && room.last_number == 0 && room.arrival.is_none() {
            rooms.remove(stream);
        }
    }

    /// It counts only from the holder, and for the batch in flight, which to FireFly is also number 0.
    pub(super) fn answer(
        &self,
        stream: &str,
        client: &Arc<Outbox>,
        number: Option<i64>,
        verdict: Verdict,
    ) {
        let mut rooms = self.0.lock();
        if let Some(room) = rooms.get_mut(stream)
            && number.is_none_or(|it| it == 0 || it.try_into() == Ok(room.last_number))
            && let Some((_, sender)) = room
                .flight
                .take_if(|(holder, _)| Arc::ptr_eq(holder, client))
        {
            let _ = sender.send(verdict);
        }
    }
}
