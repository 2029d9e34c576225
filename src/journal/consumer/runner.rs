//! The loop of a consumer's thread: hold the cursor, read, and save. What is done with a batch, and
//! after a failure, is left to a [`Policy`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Progress;
use crate::error::{Error, Result};
use crate::journal::cursor::{Cursor, has_gone_back};
use crate::journal::filter::Filters;
use crate::journal::{Event, Poller};
use crate::store::tables::cursors::{self, CursorRow};
use crate::store::tables::dead_letters::{self, LetterRow};
use crate::store::{Backoff, Stop, Store, Tx, json, time};

/// How often a consumer that stands by asks for the name.
pub(crate) const STANDBY_PAUSE: Duration = Duration::from_millis(250);

/// How long a position that has only passed unmatched events may stay unsaved.
const IDLE_SAVE: Duration = Duration::from_millis(200);

/// Hands batches over, and decides what follows a failure.
pub(crate) trait Policy: Send + 'static {
    /// Does the next piece of work, or waits for some. It is called until the stop.
    fn step(&mut self, runner: &mut Runner) -> Step;
}

/// Why a step has ended early.
pub(crate) enum Halt {
    /// The stop, or a reset of the cursor.
    Interrupted,
    Store(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

pub(crate) type Step<T = ()> = Result<T, Halt>;

/// What a read has found.
pub(crate) enum Found {
    /// A whole batch, or every event up to the head, is in the buffer.
    Enough,
    /// There is more to read first.
    TooLittle,
    Replay(LetterRow),
}

pub(crate) struct Runner {
    pub store: Store,
    pub stop: Stop,
    pub cursor: Cursor,
    pub poller: Poller,
    /// How long a position may stay unsaved.
    pub save_interval: Duration,
    /// What was said at a success, which the next save stores.
    pub answer: Option<String>,
    progress: Arc<Progress>,
    handled: u64,
    /// Set while `handled` is ahead of what is stored.
    save_at: Option<Instant>,
    /// The cursor was found with a failure, which may have passed without a success to show it.
    may_be_mended: bool,
}

impl Runner {
    pub(super) fn new(
        store: &Store,
        name: &str,
        filters: Filters,
        stop: Stop,
        progress: Arc<Progress>,
    ) -> Self {
        Self {
            store: store.clone(),
            stop,
            cursor: Cursor::new(store, name),
            poller: Poller::new(store, filters),
            save_interval: Duration::ZERO,
            answer: None,
            progress,
            handled: 0,
            save_at: None,
            may_be_mended: false,
        }
    }

    pub(super) fn run(mut self, mut policy: impl Policy) -> Result<()> {
        let mut outages = 0;
        while !self.stop.is_due() {
            let Err(Halt::Store(error)) = policy.step(&mut self) else {
                outages = 0;
                continue;
            };
            let name = &self.cursor.name;
            match error {
                Error::NameInUse { .. } => _ = self.stop.sleep(STANDBY_PAUSE),
                _ if error.is_final() => {
                    log::error!("consumer {name:?} has ended: {error}");
                    let _ = self
                        .cursor
                        .note_failure(&json::describe(&error), None, true);
                    return Err(error);
                }
                _ => {
                    log::warn!("consumer {name:?} will try again: {error}");
                    self.poller.seek(self.handled);
                    outages += 1;
                    self.stop.sleep(Backoff::for_outages().pause(outages));
                }
            }
        }
        match self.save_at.map(|_| self.save()) {
            Some(Err(Halt::Store(error))) => Err(error),
            _ => Ok(()),
        }
    }

    /// Makes sure that the cursor is ours. Gives what is stored if it had to be claimed.
    pub fn hold(&mut self) -> Step<Option<CursorRow>> {
        let claimed = self.cursor.hold()?;
        if let Some(stored) = &claimed {
            self.poller.begin_at(stored.resume_point);
            self.mark_saved(stored.resume_point.position);
            self.may_be_mended = stored.has_failed;
        }
        Ok(claimed)
    }

    /// Saves if that is due, and reads a page unless a batch of this size is in the buffer.
    pub fn read(&mut self, size: usize, accepts: impl Fn(&Event) -> bool) -> Step<Found> {
        if self.save_at.is_some_and(|at| at <= Instant::now()) {
            self.save()?;
        }
        if self.poller.holds(size) {
            return Ok(Found::Enough);
        }
        let (mut is_current, mut letter) = (true, None);
        let look_around = |tx: &mut Tx<'_>| {
            is_current = self.cursor.is_current(tx)?;
            letter = dead_letters::next_to_replay(tx, &self.cursor.name)?;
            Ok(())
        };
        let has_caught_up = self.poller.read_page(look_around, accepts);
        self.require(is_current && !has_gone_back(&has_caught_up))?;
        let is_enough = has_caught_up? || self.poller.holds(size);
        if let Some(letter) = letter {
            return Ok(Found::Replay(letter));
        }
        self.advance(
            self.poller.last_sequence(),
            self.save_interval.max(IDLE_SAVE),
        );
        Ok(if is_enough {
            Found::Enough
        } else {
            Found::TooLittle
        })
    }

    /// Waits for a commit, or until the buffer's first event is ready.
    pub fn idle(&mut self, ready_at: Option<Instant>) -> Step {
        if self.poller.buffer.is_empty() && std::mem::take(&mut self.may_be_mended) {
            return self.save();
        }
        let deadline = ready_at.into_iter().chain(self.save_at).min();
        Ok(self.poller.sleep(deadline, &self.stop).map(drop)?)
    }

    /// Takes events from the buffer, and gives the position that follows them.
    pub fn take(&mut self, count: usize) -> (Vec<Event>, u64) {
        self.may_be_mended = false;
        let batch = self.poller.buffer.drain(..count).collect();
        (batch, self.poller.last_sequence())
    }

    /// For a batch that was handled.
    pub fn pass(&mut self, through: u64) -> Step {
        if !self.save_interval.is_zero() {
            self.advance(through, self.save_interval);
            return Ok(());
        }
        // It is saved before anyone is told, and counts as handled even if the save fails.
        (self.handled, self.save_at) = (through, Some(Instant::now()));
        self.save()
    }

    pub fn note_failure(&mut self, error: &str, answer: Option<&str>, is_blocked: bool) -> Step {
        if self.save_at.is_some() {
            self.save()?;
        }
        Ok(self.cursor.note_failure(error, answer, is_blocked)?)
    }

    /// Makes dead letters of events, and passes them.
    pub fn bury(&mut self, events: &[Event], through: u64, error: &str) -> Step {
        let is_ours = self.store.change(|tx| {
            let is_ours = self.cursor.save(tx, through, self.poller.landmark)?;
            for event in events.iter().filter(|_| is_ours) {
                dead_letters::add(tx, &self.cursor.name, &event.0, error)?;
            }
            Ok(is_ours)
        })?;
        self.require(is_ours)?;
        self.mark_saved(through);
        Ok(())
    }

    /// Stores how the replay of a dead letter has ended.
    pub fn end_replay(&mut self, id: u64, error: Option<&str>) -> Step {
        if let Some(error) = error {
            return Ok(self
                .store
                .change(|tx| dead_letters::fail_again(tx, id, error))?);
        }
        let answer = self.answer.take();
        Ok(self.store.change(|tx| {
            dead_letters::resolve(tx, id)?;
            self.note_answer(tx, &answer)
        })?)
    }

    /// It ends early at the stop, and at a reset, which is how people free a blocked consumer.
    pub fn pause_until(&mut self, deadline: Instant) -> Step {
        while Instant::now() < deadline && !self.stop.is_due() {
            if self.poller.sleep(Some(deadline), &self.stop)? {
                let is_current = self.store.read(|tx| self.cursor.is_current(tx))?;
                self.require(is_current)?;
            }
        }
        self.require_running()
    }

    pub fn save_through(&mut self, position: u64) -> Step {
        let answer = self.answer.take();
        let is_ours = self.store.change(|tx| {
            self.note_answer(tx, &answer)?;
            self.cursor.save(tx, position, self.poller.landmark)
        })?;
        self.require(is_ours)?;
        self.mark_saved(position);
        Ok(())
    }

    pub fn mark_saved(&mut self, position: u64) {
        (self.handled, self.save_at) = (position, None);
        self.progress.update(|state| state.handled = position);
    }

    pub fn require(&mut self, is_ours: bool) -> Step {
        if is_ours {
            return Ok(());
        }
        self.cursor.disown();
        Err(Halt::Interrupted)
    }

    /// A failure that comes with the stop may be its doing, and does not count.
    pub fn require_running(&self) -> Step {
        match self.stop.is_due() {
            true => Err(Halt::Interrupted),
            false => Ok(()),
        }
    }

    fn advance(&mut self, position: u64, save_within: Duration) {
        if position > self.handled {
            self.handled = position;
            self.save_at
                .get_or_insert_with(|| time::deadline(save_within));
            self.progress.update(|state| state.handled = position);
        }
    }

    fn save(&mut self) -> Step {
        self.save_through(self.handled)
    }

    fn note_answer(&self, tx: &mut Tx<'_>, answer: &Option<String>) -> Result<()> {
        let mut answers = answer.iter();
        answers.try_for_each(|it| cursors::note_success(tx, &self.cursor.name, it))
    }
}
