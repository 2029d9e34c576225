//! Keeps a transaction whole while other code runs inside it.
//!
//! Some failures make SQLite roll the transaction back. Code that ignores the error then goes on in
//! autocommit mode, and each of its statements would be committed by itself.

use std::cell::Cell;

/// What became of a transaction while it was guarded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    Intact,
    RolledBack,
    /// It was rolled back, and a later statement failed only because its commit was refused.
    CommitRefused,
}

/// `None` while no transaction is guarded.
#[derive(Default)]
pub(super) struct CommitGuard(Cell<Option<Fate>>);

impl CommitGuard {
    /// Refuses every commit while `work` runs.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Fate) {
        struct Release<'a>(&'a CommitGuard);
        impl Drop for Release<'_> {
            fn drop(&mut self) {
                self.0.0.set(None);
            }
        }
        self.0.set(Some(Fate::Intact));
        let _release = Release(self);
        (work(), self.0.get().unwrap_or(Fate::Intact))
    }

    pub fn refuses_commit(&self) -> bool {
        self.0.update(|fate| fate.and(Some(Fate::CommitRefused)));
        self.0.get().is_some()
    }

    pub fn note_rollback(&self) {
        if self.0.get() == Some(Fate::Intact) {
            self.0.set(Some(Fate::RolledBack));
        }
    }
}
