//! The journal.

mod consumers;
mod crashes;
mod events;
mod mending;
mod pruning;
mod readers;
mod storage;
mod times;
pub mod tracking;
mod tracking_model;

use rowwatch::journal::{Event, Journal, NewEvent, Query};

use crate::support::site::Site;

impl Site {
    pub fn journal(&self) -> Journal {
        Journal::open(&self.store()).unwrap()
    }
}

pub fn event(event_type: &str) -> NewEvent {
    NewEvent::new(event_type, &()).unwrap()
}

/// One append for each word, with the word as its type.
pub fn append(journal: &Journal, types: &str) -> u64 {
    types
        .split(' ')
        .fold(0, |_, it| journal.append(event(it)).unwrap())
}

pub fn all(journal: &Journal, query: Query) -> Vec<Event> {
    journal.query(query).map(Result::unwrap).collect()
}

pub fn types(events: &[Event]) -> String {
    Vec::from_iter(events.iter().map(Event::event_type)).join(" ")
}
