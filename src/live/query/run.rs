//! One run of a live query: its snapshot, its closures, and what is learnt from them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{Ending, Phase, Query, Shared, State};
use crate::connections::{Snapshot, Urgency};
use crate::error::{Error, Result, panic_message};
use crate::live::cause::Cause;
use crate::live::definitions::Basis;
use crate::live::dependency::WhyWhole;
use crate::live::interests::Interests;
use crate::live::job::Job;
use crate::live::member::{Member, Tracking};
use crate::live::param::ParamReader;
use crate::live::reading::Reading;

/// How many snapshots a group may drop before it runs the members that it is unsure of.
const MAX_DOUBTS: u32 = 3;

struct Attempt<'a> {
    query: &'a Arc<Query>,
    shared: &'a Shared,
    job: Box<dyn Job>,
    number: u64,
    generation: u64,
    /// The members that take part, each with its reason.
    members: Vec<(usize, Option<Cause>)>,
    has_delivered: bool,
}

/// What the closure of one member has read.
struct Evaluated {
    reading: Reading,
    basis: Option<Basis>,
    failed: bool,
    has_value: bool,
}

impl Query {
    /// Called by a worker that has taken the query from the queue.
    pub fn run(self: &Arc<Self>, shared: &Shared) {
        if self.is_current_after_check(shared) {
            return;
        }
        // A commit that has also touched its keys would otherwise lead to a second run.
        if self
            .state
            .lock()
            .members
            .iter()
            .any(Member::may_be_woken_twice)
        {
            shared.sift();
        }
        let Some(mut attempt) = Attempt::begin(self, shared) else {
            return;
        };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| attempt.run())) {
            let message = panic_message(&*panic);
            log::error!("a live query's callback panicked, and the query was cancelled: {message}");
            self.state.lock().ending = Some(Ending::Cancelled);
        }
        attempt.end();
    }
}

impl<'a> Attempt<'a> {
    fn begin(query: &'a Arc<Query>, shared: &'a Shared) -> Option<Self> {
        let mut state = query.state.lock();
        let mut attempt = Self {
            query,
            shared,
            job: state.job.take()?,
            number: state.attempts + 1,
            generation: 0,
            members: Vec::new(),
            has_delivered: false,
        };
        (state.phase, state.obstacle) = (Phase::Running(thread::current().id()), None);
        state.not_before = Some(Instant::now() + query.options.throttle);
        attempt.add_stale_members(&mut state);
        Some(attempt)
    }

    /// This must come before the snapshot is taken.
    fn add_stale_members(&mut self, state: &mut State) {
        self.generation = state.generation;
        let (commits_seen, _) = self.shared.inbox().load();
        for (index, member) in state.members.iter_mut().enumerate() {
            let place = self.members.iter().position(|it| it.0 == index);
            if member.is_stale() || !member.has_value || place.is_some() {
                let cause = member.begin_run(commits_seen);
                self.members
                    .extend(place.is_none().then_some((index, cause)));
            }
        }
    }

    fn run(&mut self) {
        let outcome = self.evaluate();
        let mut state = self.query.state.lock();
        let is_busy = |error: &&Error| error.is_busy() && state.ending.is_none();
        state.obstacle = outcome.as_ref().err().filter(is_busy).cloned();
        if state.obstacle.is_some() || self.is_unwanted(&state) {
            return self.put_back(state);
        }
        drop(state);
        let all = outcome.unwrap_or_else(|error| {
            self.job.fail(error);
            self.members.iter().map(|_| Evaluated::failure()).collect()
        });
        for ((member, _), evaluated) in self.members.iter().zip(all) {
            self.adopt(*member, evaluated);
        }
        let mut state = self.query.state.lock();
        state.last_cause = self.members.iter_mut().find_map(|it| it.1.take());
        if self.is_unwanted(&state) {
            drop(state);
            return self.job.discard();
        }
        drop(state);
        self.query.queue.standby.note_run();
        self.job.deliver(&self.query.outlet, self.generation);
        self.has_delivered = true;
    }

    fn is_unwanted(&self, state: &State) -> bool {
        state.generation != self.generation || state.ending == Some(Ending::Cancelled)
    }

    /// Its members stay stale, and go on listening to everything until their next run.
    fn put_back(&mut self, mut state: MutexGuard<'_, State>) {
        for (member, cause) in self.members.drain(..) {
            state.members[member].mark_stale(cause.unwrap_or(Cause::Doubt));
        }
        let obstacle = state.obstacle.clone();
        drop(state);
        if let Some(error) = obstacle {
            log::warn!("a live query must wait, and will try again: {error}");
        }
        self.job.discard();
    }

    fn evaluate(&mut self) -> Result<Vec<Evaluated>> {
        let mut snapshot = self.snapshot()?;
        self.query.queue.note_snapshot();
        let each = (0..self.members.len())
            .map_while(|it| self.run_member(self.members[it].0, &mut snapshot));
        Ok(each.collect())
    }

    /// Takes a snapshot in which the members that do not run still have their values. That is
    /// certain once every commit in it has been heard and sifted without making one of them stale.
    fn snapshot(&mut self) -> Result<Snapshot<'a>> {
        let (shared, mut doubts) = (self.shared, 0);
        let has_heard_all = || {
            shared.connections.follower().catch_up_with_writer() && shared.watcher.flush().is_ok()
        };
        loop {
            let snapshot = self.any_snapshot()?;
            if self.members.len() == self.query.options.members {
                return Ok(snapshot);
            }
            // The sieve is asked before the members, since it wakes them before it is done.
            let (has_heard, has_sifted) = (has_heard_all(), !shared.is_sieve_behind());
            let mut state = self.query.state.lock();
            // A query that is ending hears nothing any more.
            let (has_heard, mut is_settled) = (has_heard && state.ending.is_none(), true);
            for (index, member) in state.members.iter_mut().enumerate() {
                let is_sure = has_heard && (has_sifted || member.reading.keyed.is_empty());
                if self.members.iter().all(|it| it.0 != index) {
                    is_settled &= is_sure && !member.is_stale();
                    if !is_sure && doubts >= MAX_DOUBTS {
                        member.mark_stale(Cause::Doubt);
                    }
                }
            }
            if is_settled {
                return Ok(snapshot);
            }
            drop((state, snapshot));
            doubts += 1;
            shared.sift();
            self.add_stale_members(&mut self.query.state.lock());
        }
    }

    /// Seeing whether the files are still in place costs as much as a small run, so it is done only
    /// where nobody else has just done so.
    fn any_snapshot(&self) -> Result<Snapshot<'a>> {
        let connections = &self.shared.connections;
        let mut causes = self.members.iter().map(|it| &it.1);
        if causes.clone().all(|it| *it == Some(Cause::Start)) {
            connections.snapshot_asked_at(self.query.created)
        } else if causes.all(|it| matches!(it, Some(Cause::Commit(_)))) {
            connections.snapshot_after_commit()
        } else {
            connections.snapshot(Urgency::Background)
        }
    }

    /// Gives `None` once the run is unwanted.
    fn run_member(&mut self, member: usize, snapshot: &mut Snapshot<'_>) -> Option<Evaluated> {
        let (handle, tracking) = (snapshot.handle(), &self.query.options.tracking);
        let audit = snapshot.audit();
        handle.start_recording();
        audit.begin();
        let set_reader = |attempt: &Self, reader: Option<_>| {
            let mut state = attempt.query.state.lock();
            let is_wanted = !attempt.is_unwanted(&state);
            state.reader = reader.filter(|_| is_wanted);
            is_wanted.then_some(())
        };
        set_reader(self, Some(Arc::clone(&handle)))?;
        let reader = ParamReader {
            query: Arc::<Query>::downgrade(self.query),
            member,
            run: self.number,
        };
        let ran = reader.during(|| snapshot.lend(|tx| self.job.run(member, tx)));
        set_reader(self, None)?;

        let (recording, findings) = (handle.stop_recording(), audit.end(snapshot.conn()));
        let named = tracking.tables().iter().chain(&ran.tables);
        let basis = (!ran.failed && !recording.is_incomplete).then(|| {
            let statements = recording.statements.keys();
            (self.shared.definitions).basis(snapshot, statements, named, &findings)
        });
        let reads = &self.shared.reads;
        let reading = match tracking {
            Tracking::Automatic => {
                let sieve = self
                    .shared
                    .sieve
                    .as_deref()
                    .map(|it| (it, self.query.holder(member)));
                reads.of(snapshot, recording, sieve)
            }
            Tracking::LookedUp(_) if ran.lookup_failed => Ok(everything(WhyWhole::Failed)),
            Tracking::Fixed(tables) | Tracking::LookedUp(tables) => {
                reads.named(snapshot, [&tables[..], &ran.tables].concat())
            }
        };
        let reading = reading.unwrap_or_else(|error| {
            log::debug!("cannot tell what a live query reads: {error}");
            everything(WhyWhole::NotUnderstood)
        });
        Some(Evaluated {
            reading,
            basis: basis.flatten(),
            failed: ran.failed,
            has_value: ran.has_value,
        })
    }

    fn adopt(&self, index: usize, mut evaluated: Evaluated) {
        let (mut state, tracking) = (self.query.state.lock(), &self.query.options.tracking);
        let reading = &mut evaluated.reading;
        if state.members[index].prepare(reading, evaluated.failed, tracking)
            && !MutexGuard::unlocked(&mut state, || self.hand_over(index, reading))
        {
            state.members[index].mark_stale(Cause::Doubt);
        }
        let member = &mut state.members[index];
        (member.last_run, member.has_value) = (self.number, evaluated.has_value);
        member.adopt(evaluated.reading, evaluated.basis, tracking);
    }

    /// Gives the sieve new keys. It is `false` if a commit could fall between the sieve and the
    /// member's own observer.
    fn hand_over(&self, member: usize, reading: &Reading) -> bool {
        // The commits that this run has seen must not be sifted against the new keys.
        match self.number {
            1 => self.shared.sift_if_any_commit(),
            _ => self.shared.sift(),
        }
        let holder = self.query.holder(member);
        match &self.shared.sieve {
            Some(sieve) if reading.has_new_keys => sieve.adopt(holder),
            sieve => sieve.iter().for_each(|it| it.forget(holder)),
        }
        !reading.has_new_keys || !self.shared.inbox().would_overtake()
    }

    fn end(self) {
        let (query, mut state) = (self.query, self.query.state.lock());
        state.job = Some(self.job);
        state.attempts += 1;
        state.deliveries += u64::from(self.has_delivered);
        query.end_turn(state);
    }
}

impl Evaluated {
    fn failure() -> Self {
        Self {
            reading: everything(WhyWhole::Failed),
            basis: None,
            failed: true,
            has_value: false,
        }
    }
}

fn everything(why: WhyWhole) -> Reading {
    Reading::whole(&Interests::everything(), why)
}
