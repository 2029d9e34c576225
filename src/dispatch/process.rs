//! Tells a child of `fork`, which has a copy of everything but the threads.

use std::ops::Deref;

use crate::error::{Error, Result};

/// The process in which something was made.
#[derive(Clone, Copy)]
pub(crate) struct Process(u32);

impl Process {
    pub fn current() -> Self {
        Self(std::process::id())
    }

    pub fn is_current(self) -> bool {
        self.0 == std::process::id()
    }

    pub fn check(self) -> Result<()> {
        self.is_current().then_some(()).ok_or(Error::Forked)
    }
}

/// A value that a child leaks instead of dropping. Its destructor could wait for threads that do
/// not exist there, or close files whose locks only the parent holds.
pub(crate) struct ParentOwned<T>(Option<T>, Process);

impl<T> ParentOwned<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value), Process::current())
    }

    pub fn get(&self) -> Result<&T> {
        self.1.check().map(|()| &**self)
    }
}

impl<T> Deref for ParentOwned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only the destructor takes it")
    }
}

impl<T> Drop for ParentOwned<T> {
    fn drop(&mut self) {
        if !self.1.is_current() {
            std::mem::forget(self.0.take());
        }
    }
}
