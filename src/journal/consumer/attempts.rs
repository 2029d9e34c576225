//! What a consumer does with one batch: try it, wait, split it, or set it aside.

use std::time::{Duration, Instant};

use super::OnFailure;
use super::handler::{Advice, Failure};
use super::runner::{Halt, Runner, Step};
use super::settings::Patience;
use crate::error::Result;
use crate::journal::Event;
use crate::journal::cursor::Cursor;
use crate::store::tables::cursors;
use crate::store::tables::dead_letters::{self, LetterRow};
use crate::store::{Tx, time};

/// How often a pause looks whether a client has come.
const ARRIVAL_CHECK: Duration = Duration::from_millis(50);

impl Runner {
    /// Tries a batch until it is handled or given up, after which the position is `through`.
    pub fn deliver(&mut self, batch: Vec<Event>, through: u64) -> Step {
        let mut first_failure = None;
        for attempts in 1.. {
            let arrivals = self.handler.client_stats().map(|it| it.arrivals);
            let failure = match self.attempt(&batch, through) {
                Err(Halt::Handler(_)) if self.stop.is_due() => return Err(Halt::Interrupted),
                Err(Halt::Handler(failure)) => failure,
                other => return other.map(|()| self.size.note_success()),
            };
            let last = batch.last().map_or(0, Event::seq);
            log::warn!(
                "consumer {:?} failed at event {last}: {failure}",
                self.settings.name
            );
            if failure.advice == Advice::Split && batch.len() > 1 {
                self.size.halve(batch.len());
                batch
                    .into_iter()
                    .rev()
                    .for_each(|it| self.poller.buffer.push_front(it));
                return Ok(());
            }
            let is_exhausted = self.is_exhausted(attempts, &mut first_failure);
            let gives_up = is_exhausted && self.settings.on_failure == OnFailure::DeadLetter;
            if self.save_at.is_some() {
                self.save()?;
            }
            if failure.advice == Advice::Stop {
                return self.heed(&failure, Duration::ZERO, None);
            }
            self.cursor.note_failure(
                &failure.error,
                failure.answer.as_deref(),
                is_exhausted && !gives_up,
            )?;
            match (gives_up, is_exhausted) {
                (true, _) => return self.give_up(&batch, through, &failure),
                (false, true) => self.heed(&failure, self.settings.blocked_pause, arrivals)?,
                (false, false) => {
                    self.heed(&failure, self.settings.backoff.pause(attempts), arrivals)?
                }
            }
        }
        Ok(())
    }

    /// Time without a client does not count.
    #[cfg_attr(not(feature = "delivery"), allow(unused_variables))]
    fn is_exhausted(&self, attempts: u32, first_failure: &mut Option<(Instant, Duration)>) -> bool {
        match self.settings.patience {
            Patience::Attempts(most) => attempts >= most,
            #[cfg(feature = "delivery")]
            Patience::Time(most) => {
                let absence = self.handler.client_stats().unwrap_or_default().absence;
                let (at, absence_then) = *first_failure.get_or_insert((Instant::now(), absence));
                at.elapsed()
                    .saturating_sub(absence.saturating_sub(absence_then))
                    >= most
            }
        }
    }

    fn attempt(&mut self, batch: &[Event], through: u64) -> Step {
        if self.handler.is_transactional() {
            let landmark = self.poller.landmark;
            self.handle_in_transaction(batch, |cursor, tx| cursor.save(tx, through, landmark))?;
            self.mark_saved(through);
            return Ok(());
        }
        if self.settings.is_at_most_once {
            self.save_through(through)?;
            return self.handler.handle(None, batch).map_err(Halt::Handler);
        }
        self.handler.handle(None, batch).map_err(Halt::Handler)?;
        if self.settings.save_interval.is_zero() {
            // Saved before anyone is told, and handled even if the save fails.
            (self.handled, self.save_at) = (through, Some(Instant::now()));
            return self.save();
        }
        self.advance(through, self.settings.save_interval);
        Ok(())
    }

    /// `first` tells whether the work is still ours to do.
    fn handle_in_transaction(
        &mut self,
        batch: &[Event],
        first: impl FnOnce(&Cursor, &mut Tx<'_>) -> Result<bool>,
    ) -> Step {
        let (mut is_ours, mut was_handled) = (true, false);
        let outcome = self.store.write(|tx| {
            is_ours = self
                .store
                .change_in(&mut *tx, |tx| first(&self.cursor, tx))?;
            if is_ours {
                self.handler
                    .handle(Some(tx), batch)
                    .map_err(Halt::Handler)?;
                was_handled = true;
            }
            Ok(())
        });
        self.require(is_ours)?;
        match outcome {
            // Such as a deferred constraint that the handler's writes break.
            Err(Halt::Store(error)) if was_handled && !error.is_transient() => {
                Err(Halt::Handler(Failure::of(&error)))
            }
            other => other,
        }
    }

    fn give_up(&mut self, batch: &[Event], through: u64, failure: &Failure) -> Step {
        let isolates = self.settings.isolates || failure.advice == Advice::Isolate;
        if !isolates || batch.len() == 1 {
            return self.set_aside(batch, through, failure);
        }
        for event in batch.chunks(1) {
            match self.attempt(event, event[0].seq()) {
                Err(Halt::Handler(_)) if self.stop.is_due() => return Err(Halt::Interrupted),
                Err(Halt::Handler(failure)) => self.set_aside(event, event[0].seq(), &failure)?,
                other => other?,
            }
        }
        Ok(())
    }

    fn set_aside(&mut self, events: &[Event], through: u64, failure: &Failure) -> Step {
        if failure.advice != Advice::Stop {
            self.bury(events, through, &failure.error)?;
        }
        self.heed(failure, Duration::ZERO, None)
    }

    fn bury(&mut self, events: &[Event], through: u64, error: &str) -> Step {
        let is_ours = self.store.change(|tx| {
            let is_ours = self.cursor.save(tx, through, self.poller.landmark)?;
            for event in events.iter().filter(|_| is_ours) {
                dead_letters::add(tx, &self.settings.name, &event.0, error)?;
            }
            Ok(is_ours)
        })?;
        self.require(is_ours)?;
        self.mark_saved(through);
        Ok(())
    }

    pub fn replay(&mut self, LetterRow { id, event, .. }: LetterRow) -> Step {
        let event = [Event(event)];
        let outcome = match self.handler.is_transactional() {
            true => self.handle_in_transaction(&event, |_, tx| dead_letters::resolve(tx, id)),
            false => self.handler.handle(None, &event).map_err(Halt::Handler),
        };
        match outcome {
            Ok(()) => {
                let success = self.handler.take_success();
                Ok(self.store.change(|tx| {
                    dead_letters::resolve(tx, id)?;
                    success
                        .iter()
                        .try_for_each(|it| cursors::note_success(tx, &self.settings.name, it))
                })?)
            }
            Err(Halt::Handler(failure)) if !self.stop.is_due() => {
                self.store
                    .change(|tx| dead_letters::fail_again(tx, id, &failure.error))?;
                self.heed(&failure, Duration::ZERO, None)
            }
            other => other,
        }
    }

    /// Pauses for at least as long as the receiver has asked. It ends early at the stop, when a
    /// client comes after the `arrivals` so far, and at a reset, which is how people free a blocked consumer.
    fn heed(&mut self, failure: &Failure, pause: Duration, arrivals: Option<u64>) -> Step {
        let deadline = time::deadline(match failure.advice {
            Advice::Wait(asked) => pause.max(asked),
            Advice::Stop => {
                self.cursor
                    .note_failure(&failure.error, failure.answer.as_deref(), false)?;
                self.store.change(|tx| self.handler.retire(tx))?;
                Duration::MAX
            }
            _ => pause,
        });
        let has_new_client = |it: &Self| {
            arrivals.is_some() && it.handler.client_stats().map(|it| it.arrivals) != arrivals
        };
        while Instant::now() < deadline && !self.stop.is_due() && !has_new_client(self) {
            let until = arrivals.map_or(deadline, |_| deadline.min(time::deadline(ARRIVAL_CHECK)));
            if self.poller.sleep(Some(until), &self.stop)? {
                let is_current = self.store.read(|tx| self.cursor.is_current(tx))?;
                self.require(is_current)?;
            }
        }
        match self.stop.is_due() {
            true => Err(Halt::Interrupted),
            false => Ok(self.cursor.hold().map(drop)?),
        }
    }
}
