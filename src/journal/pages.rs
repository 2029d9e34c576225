//! The iterator over a query's events.

use std::thread::{self, JoinHandle};

use super::query::{PAGE_EVENTS, Page, grown};
use super::{Event, Query};
use crate::error::{Error, Result};
use crate::store::Store;

/// The iterator of [`Journal::query`](super::Journal::query). It holds two pages at most, each of
/// up to 4,000 events or about 8 MiB, and no lock between them. It ends after an error.
#[derive(Debug)]
#[must_use = "nothing is read until it is iterated"]
pub struct Events {
    store: Store,
    page: std::vec::IntoIter<Event>,
    next: Next,
    page_size: usize,
    wanted: usize,
}

#[derive(Debug)]
enum Next {
    First(Query),
    Later(Query),
    /// From a server, it is on its way while the program works through this one.
    Coming(JoinHandle<Result<(Page, Query)>>),
    None,
}

impl Events {
    pub(super) fn new(store: Store, query: Query) -> Self {
        let wanted = query.limit.unwrap_or(usize::MAX);
        Self {
            store,
            page: Vec::new().into_iter(),
            next: Next::First(query),
            page_size: wanted.min(PAGE_EVENTS),
            wanted,
        }
    }

    /// Gives `false` after the last page.
    fn turn_page(&mut self) -> Result<bool> {
        let (page, rest) = match std::mem::replace(&mut self.next, Next::None) {
            Next::First(query) => read(&self.store, query, self.page_size, true)?,
            Next::Later(rest) => read(&self.store, rest, self.page_size, false)?,
            Next::Coming(thread) => thread.join().map_err(|panic| Error::panicked(&*panic))??,
            Next::None => return Ok(false),
        };
        self.page_size = grown(self.page_size);
        self.next = match page.is_last {
            true => Next::None,
            false if self.store.is_remote() && (1..self.wanted).contains(&page.events.len()) => {
                let (store, size) = (self.store.clone(), self.page_size);
                let thread = thread::Builder::new().name("rowwatch-page".into());
                Next::Coming(thread.spawn(move || read(&store, rest, size, false))?)
            }
            false => Next::Later(rest),
        };
        self.page = page.events.into_iter();
        Ok(true)
    }
}

fn read(store: &Store, mut rest: Query, size: usize, is_first: bool) -> Result<(Page, Query)> {
    if is_first {
        store.catch_up()?;
    }
    store.read(|tx| {
        if is_first {
            rest.end_at_head(tx)?;
        }
        Ok((rest.take_page(tx, size)?, rest))
    })
}

impl Iterator for Events {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        self.wanted = self.wanted.checked_sub(1)?;
        loop {
            if let Some(event) = self.page.next() {
                return Some(Ok(event));
            }
            match self.turn_page() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        if let Next::Coming(thread) = std::mem::replace(&mut self.next, Next::None) {
            let _ = thread.join();
        }
    }
}
