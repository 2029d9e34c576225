//! The loop of a consumer's thread: read, hand over, save.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::handler::Failure;
use super::{Handler, Progress, Settings};
use crate::error::{Error, Result};
use crate::journal::cursor::{Cursor, has_gone_back};
use crate::journal::{Event, Poller};
use crate::store::tables::cursors;
use crate::store::tables::dead_letters::{self, LetterRow};
use crate::store::{Backoff, Stop, Store, Tx, json, time};

/// How often a consumer that stands by asks for the name.
const STANDBY_PAUSE: Duration = Duration::from_millis(250);

/// How long a position that has only passed unmatched events may stay unsaved.
const IDLE_SAVE: Duration = Duration::from_millis(200);

/// Why a step has ended early.
pub(super) enum Halt {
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

pub(super) type Step<T = ()> = Result<T, Halt>;

pub(super) struct Runner {
    pub store: Store,
    pub settings: Settings,
    pub handler: Box<dyn Handler>,
    pub stop: Stop,
    progress: Arc<Progress>,
    pub cursor: Cursor,
    pub poller: Poller,
    pub handled: u64,
    /// Set while `handled` is ahead of what is stored.
    pub save_at: Option<Instant>,
    linger_until: Option<Instant>,
    /// The end of a batch that was under way when the cursor was last held.
    pending: Option<u64>,
    /// The cursor was found with a failure, which may have passed without a success to show it.
    may_be_mended: bool,
    pub size: BatchSize,
}

/// The size of batches, which shrinks when a receiver finds one too large, and slowly grows back.
pub(super) struct BatchSize {
    pub events: usize,
    most: usize,
    successes: u32,
}

impl BatchSize {
    pub fn halve(&mut self, refused: usize) {
        (self.events, self.successes) = (refused.div_ceil(2), 0);
    }

    pub fn note_success(&mut self) {
        self.successes += 1;
        if self.successes == 32 {
            (self.events, self.successes) =
                (self.most.min(self.events + self.events.div_ceil(2)), 0);
        }
    }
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
            size: BatchSize {
                events: settings.batch_size,
                most: settings.batch_size,
                successes: 0,
            },
            pending: None,
            may_be_mended: false,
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
                    let _ = self
                        .cursor
                        .note_failure(&json::describe(&error), None, true);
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
        if let Err(Failure { error, .. }) = self.handler.prepare() {
            return self.step_aside(&error);
        }
        if let Some(stored) = self.cursor.hold()? {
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
            self.poller.begin_at(stored.resume_point);
            self.mark_saved(stored.resume_point.position);
            (self.pending, self.may_be_mended) = (stored.pending, stored.has_failed);
        }
        if self.save_at.is_some_and(|at| at <= Instant::now()) {
            self.save()?;
        }
        let is_full = |it: &Self| it.poller.holds(it.size.events);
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
            (0, _) if self.poller.buffer.is_empty() && std::mem::take(&mut self.may_be_mended) => {
                self.save()
            }
            (0, ready_at) => {
                let deadline = ready_at.into_iter().chain(self.save_at).min();
                self.poller.sleep(deadline, &self.stop)?;
                Ok(())
            }
            (count, _) => {
                (self.linger_until, self.pending, self.may_be_mended) = (None, None, false);
                let batch: Vec<Event> = self.poller.buffer.drain(..count).collect();
                // A full batch is the same after a restart in any case.
                if self.settings.keeps_batches && count < self.settings.batch_size {
                    let is_ours = self.cursor.note_pending(batch[count - 1].seq())?;
                    self.require(is_ours)?;
                }
                self.deliver(batch, self.poller.last_sequence())
            }
        }
    }

    /// Stores why it cannot run, unless another process is running it.
    fn step_aside(&mut self, error: &str) -> Step {
        log::warn!("consumer {:?} cannot run here: {error}", self.settings.name);
        if self.cursor.hold().is_ok() {
            let _ = self.cursor.note_failure(error, None, true);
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
        if let Some(last) = self.pending.filter(|&last| last >= oldest.seq()) {
            let count = self.poller.buffer.partition_point(|it| it.seq() <= last);
            return Ok((count.min(self.size.events), None));
        }
        let linger_until = *self
            .linger_until
            .get_or_insert_with(|| time::deadline(self.settings.linger));
        if !is_full && Instant::now() < linger_until {
            return Ok((0, Some(linger_until)));
        }
        let candidates = self.poller.buffer.iter().take(self.size.events);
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

    pub fn advance(&mut self, position: u64, save_within: Duration) {
        if position > self.handled {
            self.handled = position;
            self.save_at
                .get_or_insert_with(|| time::deadline(save_within));
            self.progress.update(|state| state.handled = position);
        }
    }

    pub fn save(&mut self) -> Step {
        self.save_through(self.handled)
    }

    pub fn save_through(&mut self, position: u64) -> Step {
        let success = self.handler.take_success();
        let is_ours = self.store.change(|tx| {
            if let Some(answer) = &success {
                cursors::note_success(tx, &self.settings.name, answer)?;
            }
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
}
