//! Splits long work into short transactions, since SQLite has one write lock for all programs.

use std::cell::OnceCell;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::{Store, Tx};
use crate::error::Result;

/// The last step and the commit come on top of this.
const LENGTH: Duration = Duration::from_millis(30);

/// Other processes only poll for the lock. For its first 100 ms, SQLite's busy handler does so at
/// least every 25 ms.
const REST: Duration = Duration::from_millis(26);

/// The time of one transaction. It begins with the first question, when the lock has been taken.
#[derive(Default)]
pub(crate) struct Turn(OnceCell<Instant>);

impl Turn {
    /// It is always `true` the first time.
    pub fn has_time(&self) -> bool {
        let is_first = self.0.get().is_none();
        self.0.get_or_init(Instant::now).elapsed() < LENGTH || is_first
    }
}

/// Calls `transact` until it breaks, and lets other writers in between.
pub(crate) fn take_turns(mut transact: impl FnMut(&Turn) -> Result<ControlFlow<()>>) -> Result<()> {
    while transact(&Turn::default())?.is_continue() {
        std::thread::sleep(REST);
    }
    Ok(())
}

impl Store {
    /// Changes each thing that `find` gives, until it gives none. Finding takes no write lock.
    pub(crate) fn change_each<T>(
        &self,
        mut find: impl FnMut(&mut Tx<'_>) -> Result<Vec<T>>,
        mut change: impl FnMut(&mut Tx<'_>, T) -> Result<()>,
    ) -> Result<()> {
        let mut found = self.read(&mut find)?.into_iter();
        take_turns(|turn| {
            if found.len() > 0 {
                self.change(|tx| {
                    while turn.has_time()
                        && let Some(it) = found.next()
                    {
                        change(tx, it)?;
                    }
                    Ok(())
                })?;
                if found.len() == 0 {
                    found = self.read(&mut find)?.into_iter();
                }
            }
            Ok(match found.len() {
                0 => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            })
        })
    }

    /// Repeats a short step until it breaks, with as many in each transaction as there is time for.
    pub(crate) fn change_in_turns(
        &self,
        mut step: impl FnMut(&mut Tx<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        take_turns(|turn| {
            self.change(|tx| {
                while turn.has_time() {
                    if step(tx)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                Ok(ControlFlow::Continue(()))
            })
        })
    }
}
