//! Tells what can be done about an error, whichever database it has come from.

use super::BACKENDS;
use super::operations::ErrorClass;
use crate::error::Error;

impl Error {
    /// Whether the call has committed nothing, and may well succeed if it is made again. That is so
    /// after a lock that was held for too long, a deadlock, a clash of snapshots or a lost
    /// connection. Inside your own transaction, it is the whole transaction that must be repeated.
    ///
    /// It is `false` for [`Error::OutcomeUnknown`], since a second try could do the work twice.
    ///
    /// ```
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// let error = rowwatch::store::Store::open_existing(&db).unwrap_err();
    /// assert!(!error.is_retryable());
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn is_retryable(&self) -> bool {
        self.is_busy() || self.class() == Some(ErrorClass::Temporary)
    }

    /// Whether it lies with the database or the way there, and not with what was asked.
    pub(crate) fn is_transient(&self) -> bool {
        self.is_retryable() || matches!(self, Self::OutcomeUnknown)
    }

    pub(crate) fn is_refused_write(&self) -> bool {
        matches!(self, Self::ReadOnly) || self.class() == Some(ErrorClass::RefusedWrite)
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        self.class() == Some(ErrorClass::DiskFull)
    }

    fn class(&self) -> Option<ErrorClass> {
        BACKENDS.iter().find_map(|it| it.classify(self))
    }
}
