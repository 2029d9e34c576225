//! What a program's consumer does with a batch: try it a few times, and then block or set it aside.

use std::time::{Duration, Instant};

use super::runner::{Found, Halt, Policy, Runner, Step};
use crate::error::{Error, Result, catch};
use crate::journal::Event;
use crate::journal::cursor::Cursor;
use crate::store::tables::dead_letters::{self, LetterRow};
use crate::store::{Backoff, StoreTransaction, Tx, json, time};

/// What a consumer's handler can fail with: any error, or a string.
pub type HandlerError = Box<dyn std::error::Error + Send + Sync>;

/// What a consumer does with a batch whose attempts have run out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnFailure {
    /// Stays at the batch, shows as blocked, and goes on trying at the backoff's longest pause.
    #[default]
    Block,
    /// Gives the handler each event once more on its own, moves those that fail to the dead
    /// letters, and goes on.
    DeadLetter,
}

const SHORTEST_BLOCKED_PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) struct Settings {
    pub batch_size: usize,
    pub lag: Duration,
    pub save_interval: Duration,
    pub backoff: Backoff,
    pub max_attempts: u32,
    pub on_failure: OnFailure,
}

type Handled = Result<(), HandlerError>;
type Plain = dyn FnMut(&[Event]) -> Handled + Send;
type Transactional = dyn FnMut(&mut StoreTransaction<'_>, &[Event]) -> Handled + Send;

pub(super) enum Handler {
    AtLeastOnce(Box<Plain>),
    /// It runs in the transaction that saves the cursor.
    ExactlyOnce(Box<Transactional>),
}

pub(super) struct Attempts {
    pub settings: Settings,
    pub handler: Handler,
}

impl Policy for Attempts {
    fn step(&mut self, runner: &mut Runner) -> Step {
        runner.save_interval = self.settings.save_interval;
        let outcome = self.work(runner);
        // Only the cursor knows whether an exactly-once commit went through.
        if let (Err(Halt::Store(error)), Handler::ExactlyOnce(_)) = (&outcome, &self.handler)
            && !error.is_final()
        {
            runner.cursor.disown();
        }
        outcome
    }
}

impl Attempts {
    fn work(&mut self, runner: &mut Runner) -> Step {
        runner.hold()?;
        match runner.read(self.settings.batch_size, |_| true)? {
            Found::TooLittle => Ok(()),
            Found::Replay(letter) => self.replay(runner, letter),
            Found::Enough => match self.ready_events(runner)? {
                (0, ready_at) => runner.idle(ready_at),
                (count, _) => self.deliver(runner, count),
            },
        }
    }

    /// How many buffered events to hand over now and, for none, when there will be some.
    fn ready_events(&self, runner: &Runner) -> Result<(usize, Option<Instant>)> {
        let (buffer, lag) = (&runner.poller.buffer, self.settings.lag);
        let candidates = buffer.iter().take(self.settings.batch_size);
        let Some(oldest) = buffer.front().filter(|_| !lag.is_zero()) else {
            return Ok((candidates.len(), None));
        };
        let cutoff = runner.store.read(|tx| tx.now())? - time::micros(lag);
        let ready_at = time::deadline(time::duration(oldest.0.time - cutoff));
        let count = candidates.take_while(|it| it.0.time <= cutoff).count();
        Ok((count, Some(ready_at)))
    }

    fn deliver(&mut self, runner: &mut Runner, count: usize) -> Step {
        let ((batch, through), mut failures) = (runner.take(count), 0_u32);
        while let Some(error) = self.attempt(runner, &batch, through)? {
            let (name, last) = (&runner.cursor.name, batch[count - 1].seq());
            log::warn!("consumer {name:?} failed at event {last}: {error}");
            failures = failures.saturating_add(1);
            let is_exhausted = failures >= self.settings.max_attempts;
            let gives_up = is_exhausted && self.settings.on_failure == OnFailure::DeadLetter;
            runner.note_failure(&error, None, is_exhausted && !gives_up)?;
            let pause = match (gives_up, is_exhausted) {
                (true, _) if count == 1 => return runner.bury(&batch, through, &error),
                (true, _) => return self.try_each_alone(runner, &batch),
                (false, true) => self.settings.backoff.cap().max(SHORTEST_BLOCKED_PAUSE),
                (false, false) => self.settings.backoff.pause(failures),
            };
            runner.pause_until(time::deadline(pause))?;
            runner.cursor.hold()?;
        }
        Ok(())
    }

    fn try_each_alone(&mut self, runner: &mut Runner, batch: &[Event]) -> Step {
        for event in batch.chunks(1) {
            if let Some(error) = self.attempt(runner, event, event[0].seq())? {
                runner.bury(event, event[0].seq(), &error)?;
                runner.require_running()?;
                runner.cursor.hold()?;
            }
        }
        Ok(())
    }

    /// Gives the handler's error. Without one, the position is `through`.
    fn attempt(
        &mut self,
        runner: &mut Runner,
        batch: &[Event],
        through: u64,
    ) -> Step<Option<String>> {
        let landmark = runner.poller.landmark;
        let error = self.handle(runner, batch, |cursor, tx| {
            cursor.save(tx, through, landmark)
        })?;
        match (&error, &self.handler) {
            (Some(_), _) => {}
            (None, Handler::AtLeastOnce(_)) => runner.pass(through)?,
            (None, Handler::ExactlyOnce(_)) => runner.mark_saved(through),
        }
        Ok(error)
    }

    fn replay(&mut self, runner: &mut Runner, LetterRow { id, event, .. }: LetterRow) -> Step {
        let error = self.handle(runner, &[Event(event)], |_, tx| {
            dead_letters::resolve(tx, id)
        })?;
        runner.end_replay(id, error.as_deref())
    }

    /// In an exactly-once handler's transaction, `first` tells whether the work is still ours to do.
    fn handle(
        &mut self,
        runner: &mut Runner,
        batch: &[Event],
        first: impl FnOnce(&Cursor, &mut Tx<'_>) -> Result<bool>,
    ) -> Step<Option<String>> {
        let error = match &mut self.handler {
            Handler::AtLeastOnce(handler) => error_of(|| handler(batch)),
            Handler::ExactlyOnce(handler) => {
                let (mut is_ours, mut was_called, mut error) = (true, false, None);
                // `None` rolls back for the handler's own error.
                let committed: Result<(), Option<Error>> = runner.store.write(|tx| {
                    is_ours = runner
                        .store
                        .change_in(&mut *tx, |tx| first(&runner.cursor, tx))?;
                    if is_ours {
                        (was_called, error) = (true, error_of(|| handler(tx, batch)));
                    }
                    if error.is_some() { Err(None) } else { Ok(()) }
                });
                runner.require(is_ours)?;
                match committed {
                    // The handler's writes may have broken a deferred constraint.
                    Err(Some(it)) if was_called && error.is_none() && !it.is_transient() => {
                        Some(json::describe(&it))
                    }
                    Err(Some(it)) => return Err(it.into()),
                    _ => error,
                }
            }
        };
        error
            .map(|it| runner.require_running().map(|()| it))
            .transpose()
    }
}

fn error_of(handler: impl FnOnce() -> Handled) -> Option<String> {
    let outcome = catch(handler).unwrap_or_else(|panic| Err(panic.into()));
    outcome.err().map(|error| json::describe(&*error))
}
