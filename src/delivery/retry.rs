//! Runs one stream as a consumer of the journal: when a batch is sent, and what follows a failure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use regex::Regex;

use super::config::{Action, Stored};
use super::courier::{Courier, Outlets};
use super::failure::{Advice, Failure};
use super::target::{Kind, Mode};
use super::{Streams, cursor_name};
use crate::error::Result;
use crate::journal::{Consumer, Event, Found, Policy, Runner, STANDBY_PAUSE, Step};
use crate::store::tables::dead_letters::LetterRow;
use crate::store::tables::streams::{self, StreamRow};
use crate::store::{json, time};

/// How often a pause looks whether a client has come.
const ARRIVAL_CHECK: Duration = Duration::from_millis(50);

/// A batch that was found too large grows back by half after this many successes.
const SUCCESSES_TO_GROW: u32 = 32;

pub(super) fn start(
    streams: &Streams,
    outlets: &Arc<Outlets>,
    row: &StreamRow,
) -> Result<Consumer> {
    let config: Stored = json::decode(&row.config)?;
    let (kind, topic) = (config.kind()?.clone(), config.topic()?);
    let (store, name) = (&streams.journal.store, cursor_name(&row.name));
    Consumer::spawn(store, &name, Default::default(), |stop| RetryPolicy {
        courier: Courier::new(streams, outlets, row, kind, stop),
        topic,
        size: config.batch_size.max(1),
        config,
        successes: 0,
        linger_until: None,
        pending: None,
    })
}

struct RetryPolicy {
    courier: Courier,
    config: Stored,
    topic: Regex,
    /// The size of batches, which is halved when the receiver finds one too large.
    size: usize,
    successes: u32,
    /// Until when a batch that is not full waits for more.
    linger_until: Option<Instant>,
    /// The end of a batch that was under way when the cursor was last held.
    pending: Option<u64>,
}

impl Policy for RetryPolicy {
    fn step(&mut self, runner: &mut Runner) -> Step {
        if let Err(Failure { error, .. }) = self.courier.prepare() {
            self.step_aside(runner, &error);
            return Ok(());
        }
        if let Some(stored) = runner.hold()? {
            // A stream that has been changed since it was started must not touch the cursor.
            let Courier { name, revision, .. } = &self.courier;
            let is_current = runner
                .store
                .read(|tx| streams::has_revision(tx, name, *revision));
            if !is_current.inspect_err(|_| runner.cursor.disown())? {
                runner.cursor.release();
                runner.stop.sleep(STANDBY_PAUSE);
                return Ok(());
            }
            self.pending = stored.pending;
        }
        match runner.read(self.size, |it| self.topic.is_match(it.event_type()))? {
            Found::TooLittle => Ok(()),
            Found::Replay(letter) => self.replay(runner, letter),
            Found::Enough => match self.ready_events(runner) {
                (0, ready_at) => runner.idle(ready_at),
                (count, _) => self.deliver(runner, count),
            },
        }
    }
}

impl RetryPolicy {
    /// Stores why it cannot run, unless another process is running it, and leaves the name to others.
    fn step_aside(&self, runner: &mut Runner, error: &str) {
        log::warn!("consumer {:?} cannot run here: {error}", runner.cursor.name);
        if runner.cursor.hold().is_ok() {
            let _ = runner.cursor.note_failure(error, None, true);
        }
        runner.cursor.release();
        runner
            .stop
            .sleep(Duration::from_millis(self.config.blocked_retry_ms));
    }

    /// How many buffered events to send now and, for none, when there will be some.
    fn ready_events(&mut self, runner: &Runner) -> (usize, Option<Instant>) {
        let buffer = &runner.poller.buffer;
        let Some(oldest) = buffer.front() else {
            return (0, None);
        };
        if let Some(last) = self.pending.filter(|&last| last >= oldest.seq()) {
            return (
                buffer.partition_point(|it| it.seq() <= last).min(self.size),
                None,
            );
        }
        let linger = Duration::from_millis(self.config.batch_timeout_ms);
        let until = *self
            .linger_until
            .get_or_insert_with(|| time::deadline(linger));
        match runner.poller.holds(self.size) || until <= Instant::now() {
            true => (buffer.len().min(self.size), None),
            false => (0, Some(until)),
        }
    }

    /// Tries a batch until it is delivered, split or given up.
    fn deliver(&mut self, runner: &mut Runner, count: usize) -> Step {
        (self.linger_until, self.pending) = (None, None);
        let (batch, through) = runner.take(count);
        let last = batch[count - 1].seq();
        // A receiver must get the same batch after a restart, as it does a full one in any case.
        if count < self.config.batch_size && !matches!(self.courier.kind, Kind::WebSocket { .. }) {
            let is_ours = runner.cursor.note_pending(last)?;
            runner.require(is_ours)?;
        }
        let (mut failures, mut first_failure) = (0_u32, None);
        loop {
            let arrivals = self.arrivals();
            let Some(failure) = self.attempt(runner, &batch, through)? else {
                self.grow();
                return Ok(());
            };
            log::warn!(
                "consumer {:?} failed at event {last}: {failure}",
                runner.cursor.name
            );
            if failure.advice == Advice::Split && count > 1 {
                (self.size, self.successes) = (count.div_ceil(2), 0);
                batch
                    .into_iter()
                    .rev()
                    .for_each(|it| runner.poller.buffer.push_front(it));
                return Ok(());
            }
            if failure.advice == Advice::Stop {
                return self.heed(runner, &failure, Duration::ZERO, None);
            }
            failures = failures.saturating_add(1);
            let is_exhausted = self.is_exhausted(&mut first_failure);
            let gives_up = is_exhausted && matches!(self.config.on_failure, Action::Skip);
            runner.note_failure(
                &failure.error,
                failure.answer.as_deref(),
                is_exhausted && !gives_up,
            )?;
            let pause = match (gives_up, is_exhausted) {
                (true, _) => return self.give_up(runner, &batch, through, &failure),
                (false, true) => Duration::from_millis(self.config.blocked_retry_ms),
                (false, false) => self.config.backoff().pause(failures),
            };
            self.heed(runner, &failure, pause, arrivals)?;
        }
    }

    fn grow(&mut self) {
        self.successes = (self.successes + 1) % SUCCESSES_TO_GROW;
        if self.successes == 0 {
            self.size = (self.size + self.size.div_ceil(2)).min(self.config.batch_size.max(1));
        }
    }

    /// Time without a client does not count.
    fn is_exhausted(&self, first_failure: &mut Option<(Instant, Duration)>) -> bool {
        let absence = self.courier.client_stats().unwrap_or_default().absence;
        let (at, absence_then) = *first_failure.get_or_insert((Instant::now(), absence));
        let failing_for = at
            .elapsed()
            .saturating_sub(absence.saturating_sub(absence_then));
        failing_for >= Duration::from_millis(self.config.retry_timeout_ms)
    }

    /// Without a failure, the position is `through`.
    fn attempt(
        &mut self,
        runner: &mut Runner,
        batch: &[Event],
        through: u64,
    ) -> Step<Option<Failure>> {
        // Nothing is broadcast twice.
        if matches!(
            self.courier.kind,
            Kind::WebSocket {
                mode: Mode::Broadcast,
                ..
            }
        ) {
            runner.save_through(through)?;
            return self.send(runner, batch);
        }
        match self.send(runner, batch)? {
            None => runner.pass(through).map(|()| None),
            failure => Ok(failure),
        }
    }

    fn send(&mut self, runner: &mut Runner, batch: &[Event]) -> Step<Option<Failure>> {
        match self.courier.send(batch) {
            Ok(answer) => runner.answer = Some(answer),
            Err(failure) => return runner.require_running().map(|()| Some(failure)),
        }
        Ok(None)
    }

    fn give_up(
        &mut self,
        runner: &mut Runner,
        batch: &[Event],
        through: u64,
        failure: &Failure,
    ) -> Step {
        if failure.advice != Advice::Isolate || batch.len() == 1 {
            return self.set_aside(runner, batch, through, failure);
        }
        for event in batch.chunks(1) {
            if let Some(failure) = self.attempt(runner, event, event[0].seq())? {
                self.set_aside(runner, event, event[0].seq(), &failure)?;
            }
        }
        Ok(())
    }

    fn set_aside(
        &self,
        runner: &mut Runner,
        events: &[Event],
        through: u64,
        failure: &Failure,
    ) -> Step {
        if failure.advice != Advice::Stop {
            runner.bury(events, through, &failure.with_answer())?;
        }
        self.heed(runner, failure, Duration::ZERO, None)
    }

    fn replay(&mut self, runner: &mut Runner, LetterRow { id, event, .. }: LetterRow) -> Step {
        let failure = self.send(runner, &[Event(event)])?;
        runner.end_replay(id, failure.as_ref().map(Failure::with_answer).as_deref())?;
        failure.map_or(Ok(()), |it| self.heed(runner, &it, Duration::ZERO, None))
    }

    /// Pauses for at least as long as the receiver has asked. It ends early when a client comes
    /// after the `arrivals` so far.
    fn heed(
        &self,
        runner: &mut Runner,
        failure: &Failure,
        pause: Duration,
        arrivals: Option<u64>,
    ) -> Step {
        let deadline = time::deadline(match failure.advice {
            Advice::Wait(asked) => pause.max(asked),
            Advice::Stop => {
                // It counts as blocked, because nobody here has chosen to stop it.
                runner.note_failure(&failure.error, failure.answer.as_deref(), true)?;
                let Courier { name, revision, .. } = &self.courier;
                runner
                    .store
                    .change(|tx| streams::stop_revision(tx, name, *revision))?;
                Duration::MAX
            }
            _ => pause,
        });
        while Instant::now() < deadline && (arrivals.is_none() || self.arrivals() == arrivals) {
            runner.pause_until(
                arrivals.map_or(deadline, |_| deadline.min(time::deadline(ARRIVAL_CHECK))),
            )?;
        }
        runner.require_running()?;
        Ok(runner.cursor.hold().map(drop)?)
    }

    fn arrivals(&self) -> Option<u64> {
        self.courier.client_stats().map(|it| it.arrivals)
    }
}
