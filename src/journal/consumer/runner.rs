//! The loop of a consumer's thread: read, hand over, retry, save.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Failure, Handler, OnFailure, Patience, Progress, Settings};
use crate::error::{Error, Result};
use crate::journal::cursor::{Cursor, has_gone_back};
use crate::journal::{Event, Poller};
use crate::store::tables::dead_letters::{self, LetterRow};
use crate::store::{Backoff, Stop, Store, Tx, json, time};

/// How often a consumer that stands by asks for the name.
const STANDBY_PAUSE: Duration = Duration::from_millis(250);

/// How long a position that has only passed unmatched events may stay unsaved.
const IDLE_SAVE: Duration = Duration::from_millis(200);

/// Why a step has ended early.
enum Halt {
    /// The stop, or a reset of the cursor.
    Interrupted,
    Handler(Failure),
    Store(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

type Step<T = ()> = Result<T, Halt>;

pub(super) struct Runner {
    store: Store,
    settings: Settings,
    handler: Box<dyn Handler>,
    stop: Stop,
    progress: Arc<Progress>,
    cursor: Cursor,
    poller: Poller,
    handled: u64,
    /// Set while `handled` is ahead of what is stored.
    save_at: Option<Instant>,
    linger_until: Option<Instant>,
}

impl Runner {
    pub fn new(
        store: &Store,
        settings: Settings,
        handler: Box<dyn Handler>,
        stop: Stop,
        progress: Arc<Progress>,
    ) -> Self {
        Self {
            store: store.clone(),
            cursor: Cursor::new(store, &settings.name),
            poller: Poller::new(store, settings.filters.clone()),
            settings,
            handler,
            stop,
            progress,
            handled: 0,
            save_at: None,
            linger_until: None,
        }
    }

    pub fn run(mut self) -> Result<()> {
        let mut outages = 0;
        while !self.stop.is_due() {
            let Err(Halt::Store(error)) = self.step() else {
                outages = 0;
                continue;
            };
            let name = &self.settings.name;
            match error {
                Error::NameInUse { .. } => _ = self.stop.sleep(STANDBY_PAUSE),
                _ if error.is_final() => {
                    log::error!("consumer {name:?} has ended: {error}");
                    let _ = self.cursor.note_failure(&json::describe(&error), true);
                    return Err(error);
                }
                _ => {
                    log::warn!("consumer {name:?} will try again: {error}");
                    // Only the cursor knows whether an exactly-once commit went through.
                    if self.handler.is_transactional() {
                        self.cursor.disown();
                    }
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

    fn step(&mut self) -> Step {
        if let Err(Failure(error)) = self.handler.prepare() {
            return self.step_aside(&error);
        }
        if let Some(foothold) = self.cursor.hold()? {
            self.save_at = None;
            if self
                .store
                .read(|tx| self.handler.is_outdated(tx))
                .inspect_err(|_| self.cursor.disown())?
            {
                self.cursor.release();
                self.stop.sleep(STANDBY_PAUSE);
                return Ok(());
            }
            self.poller.begin_at(foothold);
            self.mark_saved(foothold.position);
        }
        if self.save_at.is_some_and(|at| at <= Instant::now()) {
            self.save()?;
        }
        let is_full = |it: &Self| it.poller.holds(it.settings.batch_size);
        if !is_full(self) {
            let (has_caught_up, letter) = self.read()?;
            if let Some(letter) = letter {
                return self.replay(letter);
            }
            self.advance(
                self.poller.last_sequence(),
                self.settings.save_interval.max(IDLE_SAVE),
            );
            if !has_caught_up && !is_full(self) {
                return Ok(());
            }
        }
        match self.ready_events(is_full(self))? {
            (0, ready_at) => {
                let deadline = ready_at.into_iter().chain(self.save_at).min();
                self.poller.sleep(deadline, &self.stop)?;
                Ok(())
            }
            (count, _) => {
                self.linger_until = None;
                let batch: Vec<Event> = self.poller.buffer.drain(..count).collect();
                self.deliver(&batch, self.poller.last_sequence())
            }
        }
    }

    /// Stores why it cannot run, unless another process is running it.
    fn step_aside(&mut self, error: &str) -> Step {
        log::warn!("consumer {:?} cannot run here: {error}", self.settings.name);
        if self.cursor.hold().is_ok() {
            let _ = self.cursor.note_failure(error, true);
        }
        self.cursor.release();
        self.stop.sleep(self.settings.blocked_pause);
        Ok(())
    }

    /// Reads a page. Tells whether that was the last, and gives a dead letter to replay.
    fn read(&mut self) -> Step<(bool, Option<LetterRow>)> {
        let (mut is_current, mut letter) = (true, None);
        let look_around = |tx: &mut Tx<'_>| {
            is_current = self.cursor.is_current(tx)?;
            letter = dead_letters::next_to_replay(tx, &self.settings.name)?;
            Ok(())
        };
        let has_caught_up = self
            .poller
            .read_page(look_around, |it| self.handler.accepts(it));
        self.require(is_current && !has_gone_back(&has_caught_up))?;
        Ok((has_caught_up?, letter))
    }

    /// How many buffered events to hand over now and, for none, when there will be some.
    fn ready_events(&mut self, is_full: bool) -> Step<(usize, Option<Instant>)> {
        let Some(oldest) = self.poller.buffer.front() else {
            return Ok((0, None));
        };
        let linger_until = *self
            .linger_until
            .get_or_insert_with(|| time::deadline(self.settings.linger));
        if !is_full && Instant::now() < linger_until {
            return Ok((0, Some(linger_until)));
        }
        let candidates = self.poller.buffer.iter().take(self.settings.batch_size);
        if self.settings.lag.is_zero() {
            return Ok((candidates.len(), None));
        }
        let cutoff = self.store.read(|tx| tx.now())? - time::micros(self.settings.lag);
        let ready_at = time::deadline(time::duration(oldest.0.time - cutoff));
        Ok((
            candidates.take_while(|it| it.0.time <= cutoff).count(),
            Some(ready_at),
        ))
    }

    /// Tries a batch until it is handled or given up, after which the position is `through`.
    fn deliver(&mut self, batch: &[Event], through: u64) -> Step {
        let last = batch.last().map_or(0, Event::seq);

        #[cfg(feature = "delivery")]
        let mut first_failure = None;
        for attempts in 1.. {
            let Failure(error) = match self.attempt(batch, through) {
                Err(Halt::Handler(_)) if self.stop.is_due() => return Err(Halt::Interrupted),
                Err(Halt::Handler(failure)) => failure,
                other => return other,
            };
            log::warn!(
                "consumer {:?} failed at event {last}: {error}",
                self.settings.name
            );
            let is_exhausted = match self.settings.patience {
                Patience::Attempts(most) => attempts >= most,
                #[cfg(feature = "delivery")]
                Patience::Time(most) => {
                    first_failure.get_or_insert_with(Instant::now).elapsed() >= most
                }
            };
            let gives_up = is_exhausted && self.settings.on_failure == OnFailure::DeadLetter;
            if self.save_at.is_some() {
                self.save()?;
            }
            self.cursor
                .note_failure(&error, is_exhausted && !gives_up)?;
            match (gives_up, is_exhausted) {
                (true, _) => return self.give_up(batch, through, &error),
                (false, true) => self.pause(self.settings.blocked_pause)?,
                (false, false) => self.pause(self.settings.backoff.pause(attempts))?,
            }
        }
        Ok(())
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
                Err(Halt::Handler(Failure(json::describe(&error))))
            }
            other => other,
        }
    }

    fn give_up(&mut self, batch: &[Event], through: u64, error: &str) -> Step {
        if !self.settings.isolates || batch.len() == 1 {
            return self.bury(batch, through, error);
        }
        for event in batch.chunks(1) {
            match self.attempt(event, event[0].seq()) {
                Err(Halt::Handler(Failure(error))) => self.bury(event, event[0].seq(), &error)?,
                other => other?,
            }
        }
        Ok(())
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

    fn replay(&mut self, LetterRow { id, event, .. }: LetterRow) -> Step {
        let event = [Event(event)];
        let outcome = match self.handler.is_transactional() {
            true => self.handle_in_transaction(&event, |_, tx| dead_letters::resolve(tx, id)),
            false => self.handler.handle(None, &event).map_err(Halt::Handler),
        };
        match outcome {
            Ok(()) => Ok(self
                .store
                .change(|tx| dead_letters::resolve(tx, id).map(drop))?),
            Err(Halt::Handler(Failure(error))) if !self.stop.is_due() => Ok(self
                .store
                .change(|tx| dead_letters::fail_again(tx, id, &error))?),
            other => other,
        }
    }

    /// Ends early at the stop, and at a reset, which is how people free a blocked consumer.
    fn pause(&mut self, duration: Duration) -> Step {
        let deadline = time::deadline(duration);
        while Instant::now() < deadline && self.poller.sleep(Some(deadline), &self.stop)? {
            let is_current = self.store.read(|tx| self.cursor.is_current(tx))?;
            self.require(is_current)?;
        }
        match self.stop.is_due() {
            true => Err(Halt::Interrupted),
            false => Ok(self.cursor.hold().map(drop)?),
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

    fn save_through(&mut self, position: u64) -> Step {
        let is_ours = self
            .store
            .change(|tx| self.cursor.save(tx, position, self.poller.landmark))?;
        self.require(is_ours)?;
        self.mark_saved(position);
        Ok(())
    }

    fn mark_saved(&mut self, position: u64) {
        (self.handled, self.save_at) = (position, None);
        self.progress.update(|state| state.handled = position);
    }

    fn require(&mut self, is_ours: bool) -> Step {
        if is_ours {
            return Ok(());
        }
        self.cursor.disown();
        Err(Halt::Interrupted)
    }
}
