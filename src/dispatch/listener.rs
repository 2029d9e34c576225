//! An observer or a subscription, as the dispatcher holds it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::mailbox::Mailbox;
use super::observer::TableObserver;
use super::registration::Registration;
use crate::change::Table;

pub(super) struct Listener {
    pub registration: Arc<Registration>,
    pub tables: Vec<Table>,
    pub sink: Sink,
    /// It has no use for its Init, so adding it need not wake the dispatcher.
    pub is_patient: bool,
    /// The number of listeners, which includes this one for as long as it lives.
    census: Arc<AtomicUsize>,
}

pub(super) enum Sink {
    Observer(Box<dyn TableObserver>),
    Mailbox(Mailbox),
}

impl Listener {
    pub fn new(tables: Vec<Table>, sink: Sink, census: &Arc<AtomicUsize>) -> Self {
        census.fetch_add(1, Ordering::SeqCst);
        Self {
            registration: Arc::default(),
            tables,
            sink,
            is_patient: false,
            census: Arc::clone(census),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.census.fetch_sub(1, Ordering::SeqCst);
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.sink {
            Sink::Observer(_) => "observer",
            Sink::Mailbox(_) => "subscription",
        })?;
        if let Some(label) = &*self.registration.label.lock() {
            write!(f, " {label:?}")?;
        }
        let names = self.tables.iter().map(|table| table.name().unwrap_or("*"));
        write!(f, " of {:?}", names.collect::<Vec<_>>())
    }
}
