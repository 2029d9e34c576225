//! Events that a consumer has given up on.

use std::time::SystemTime;

use serde::Serialize;

use crate::error::{Error, Result};
use crate::journal::{DeadLetterStatus, Event, Journal};
use crate::store::Tx;
use crate::store::tables::dead_letters;
use crate::store::time;

/// An event that a consumer has given up on. It keeps a copy, which pruning does not touch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Its own number, by which it is replayed or deleted.
    pub id: u64,
    /// The name of the consumer.
    pub consumer: String,
    /// What has become of it.
    pub status: DeadLetterStatus,
    /// The last failure.
    pub error: String,
    /// When that was.
    #[serde(serialize_with = "time::serialize")]
    pub error_at: SystemTime,
    /// The event.
    pub event: Event,
}

impl DeadLetter {
    pub(crate) fn of(row: dead_letters::LetterRow) -> Self {
        Self {
            id: row.id,
            consumer: row.consumer,
            status: row.status,
            error: row.error,
            error_at: time::system(row.error_at),
            event: Event(row.event),
        }
    }
}

impl Journal {
    /// The dead letters, oldest first. It reads a page at a time, and ends after an error.
    pub fn dead_letters(&self) -> impl Iterator<Item = Result<DeadLetter>> + use<> {
        self.store.pages(
            0,
            |it: &DeadLetter| it.id,
            move |tx, after| {
                Ok(dead_letters::list(tx, after, 200)?
                    .into_iter()
                    .map(DeadLetter::of)
                    .collect())
            },
        )
    }

    /// Has the letter's consumer handle the event once more, now or when it next runs.
    ///
    /// # Errors
    /// [`Error::NotFound`], also if it is resolved.
    pub fn replay_dead_letter(&self, id: u64) -> Result<()> {
        let found = self
            .store
            .change(|tx| dead_letters::request_replay(tx, id))?;
        found
            .then_some(())
            .ok_or_else(|| Error::not_found("unresolved dead letter", id))
    }

    /// [Replays](Self::replay_dead_letter) every failed letter of one consumer or of all, oldest
    /// first, and gives how many.
    pub fn replay_dead_letters(&self, consumer: Option<&str>) -> Result<u64> {
        self.change_dead_letters(consumer, dead_letters::request_replay_if_failed)
    }

    /// Deletes every letter of one consumer or of all, resolved or not, and gives how many.
    pub fn delete_dead_letters(&self, consumer: Option<&str>) -> Result<u64> {
        self.change_dead_letters(consumer, dead_letters::delete)
    }

    /// Tells whether there was one.
    pub fn delete_dead_letter(&self, id: u64) -> Result<bool> {
        self.store.change(|tx| dead_letters::delete(tx, id))
    }

    /// Works in short transactions, and leaves alone the letters that are made meanwhile.
    fn change_dead_letters(
        &self,
        consumer: Option<&str>,
        change: fn(&mut Tx<'_>, u64) -> Result<bool>,
    ) -> Result<u64> {
        let (mut ids, mut changed) = (self.store.read(|tx| dead_letters::ids_of(tx, consumer))?, 0);
        self.store.change_each(
            |_| Ok(std::mem::take(&mut ids)),
            |tx, id| change(tx, id).map(|it| changed += u64::from(it)),
        )?;
        Ok(changed)
    }
}
