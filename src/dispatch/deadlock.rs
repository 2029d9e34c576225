//! Turns a transaction inside a transaction into an error, where it would wait for itself.

use std::cell::RefCell;
use std::marker::PhantomData;

use crate::error::{Error, Result};

thread_local! {
    /// The addresses of the databases in which this thread has a transaction.
    static ENTERED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// Marks this thread as inside a database until it is dropped, on the same thread.
pub(crate) struct Entered(usize, PhantomData<*const ()>);

impl Entered {
    pub fn new(database: usize, call: &'static str) -> Result<Self> {
        if is_entered(database) {
            return Err(Error::WouldDeadlock { call });
        }
        // Fails only while the thread's locals are being destroyed, and then nothing is checked.
        let _ = ENTERED.try_with(|entered| entered.borrow_mut().push(database));
        Ok(Self(database, PhantomData))
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _ = ENTERED.try_with(|entered| entered.borrow_mut().retain(|&it| it != self.0));
    }
}

pub(crate) fn is_entered(database: usize) -> bool {
    let found = ENTERED.try_with(|entered| entered.borrow().contains(&database));
    found.unwrap_or(false)
}
