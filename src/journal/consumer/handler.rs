//! What a consumer calls.

use crate::error::catch;
use crate::journal::Event;
use crate::store::{StoreTransaction, Tx, json};

/// What a consumer's handler can fail with: any error, or a string.
pub type HandlerError = Box<dyn std::error::Error + Send + Sync>;

/// Why a batch was not handled, as text to store.
pub(crate) struct Failure(pub String);

impl Failure {
    pub fn catch(work: impl FnOnce() -> Result<(), HandlerError>) -> Result<(), Self> {
        let outcome = catch(work).unwrap_or_else(|panic| Err(panic.into()));
        outcome.map_err(|error| Self(json::describe(&*error)))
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
