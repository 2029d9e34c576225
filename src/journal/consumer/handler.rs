//! What a consumer calls.

use std::time::Duration;

use crate::error::catch;
use crate::journal::Event;
use crate::store::{StoreTransaction, Tx, json};

/// What a consumer's handler can fail with: any error, or a string.
pub type HandlerError = Box<dyn std::error::Error + Send + Sync>;

/// Why a batch was not handled.
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub(crate) struct Failure {
    pub error: String,
    pub advice: Advice,
    /// The start of what a stream's receiver has said.
    pub answer: Option<String>,
}

/// What a stream's receiver wants done about a failure.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "delivery"), allow(dead_code))]
pub(crate) enum Advice {
    /// It is not there, or not well.
    None,
    /// It has refused what it was sent, which may be the doing of one event.
    Isolate,
    /// The batch is too large.
    Split,
    Wait(Duration),
    /// It wants nothing more.
    Stop,
}

/// The clients that a stream's batches go to.
#[derive(Clone, Copy, Default)]
pub(crate) struct ClientStats {
    /// How many have come so far.
    pub arrivals: u64,
    /// For how long in all there has been none.
    #[cfg_attr(not(feature = "delivery"), expect(dead_code))]
    pub absence: Duration,
}

impl Failure {
    pub fn of(error: &dyn std::error::Error) -> Self {
        Self {
            error: json::describe(error),
            advice: Advice::None,
            answer: None,
        }
    }

    /// An error that is a `Failure` already stays as it is.
    pub fn catch(work: impl FnOnce() -> Result<(), HandlerError>) -> Result<(), Self> {
        let outcome = catch(work).unwrap_or_else(|panic| Err(panic.into()));
        outcome.map_err(|error| {
            error
                .downcast()
                .map_or_else(|other| Self::of(&*other), |it| *it)
        })
    }
}

pub(crate) trait Handler: Send + 'static {
    /// Whether `handle` needs the transaction that saves the cursor.
    fn is_transactional(&self) -> bool {
        false
    }

    /// Called before each step. While it fails, the name is left to other processes.
    fn prepare(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    /// Asked after each claim of the cursor. A handler that is outdated must not touch it.
    fn is_outdated(&self, _: &mut Tx<'_>) -> crate::Result<bool> {
        Ok(false)
    }

    /// A filter beyond those that the journal knows.
    fn accepts(&self, _event: &Event) -> bool {
        true
    }

    fn handle(
        &mut self,
        tx: Option<&mut StoreTransaction<'_>>,
        events: &[Event],
    ) -> Result<(), Failure>;

    /// For a handler whose successes are to be stored: what was said at one that is not stored yet.
    fn take_success(&mut self) -> Option<String> {
        None
    }

    fn client_stats(&self) -> Option<ClientStats> {
        None
    }

    /// Follows [`Advice::Stop`].
    fn retire(&self, _: &mut Tx<'_>) -> crate::Result<()> {
        Ok(())
    }
}

pub(super) struct AtLeastOnce<F>(pub F);

impl<F> Handler for AtLeastOnce<F>
where
    F: FnMut(&[Event]) -> Result<(), HandlerError> + Send + 'static,
{
    fn handle(
        &mut self,
        _: Option<&mut StoreTransaction<'_>>,
        events: &[Event],
    ) -> Result<(), Failure> {
        Failure::catch(|| (self.0)(events))
    }
}

pub(super) struct ExactlyOnce<F>(pub F);

impl<F> Handler for ExactlyOnce<F>
where
    F: FnMut(&mut StoreTransaction<'_>, &[Event]) -> Result<(), HandlerError> + Send + 'static,
{
    fn is_transactional(&self) -> bool {
        true
    }

    fn handle(
        &mut self,
        tx: Option<&mut StoreTransaction<'_>>,
        events: &[Event],
    ) -> Result<(), Failure> {
        Failure::catch(|| (self.0)(tx.ok_or("no transaction")?, events))
    }
}
