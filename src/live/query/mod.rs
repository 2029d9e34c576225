//! The life of one live query: what makes it due, and how it ends.

mod check;
mod run;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::cause::Cause;
use super::definitions::Definitions;
use super::dependency::Dependency;
use super::job::Job;
use super::member::{Member, Tracking};
use super::outlet::Outlet;
use super::param::Restart;
use super::queue::{Due, Queue};
use super::reads::Reads;
use super::sieve::Sieve;
use crate::change::{ChangeNotification, Table};
use crate::connections::{Connections, ReaderHandle};
use crate::dispatch::{Inbox, TableObserver, wait_for_thread};
use crate::error::{Error, Result, panic_message};
use crate::watcher::Watcher;

/// The pause after a run that could not get its snapshot.
const RETRY: Duration = Duration::from_millis(100);

/// The sieve knows a member by its query's id times this, plus its place in the query.
const MAX_MEMBERS: u64 = 16;

/// What the queries of one database share.
pub(super) struct Shared {
    pub queue: Arc<Queue<Query>>,
    pub sieve: Option<Box<dyn Sieve>>,
    /// How many commits had been published when the latest sift that has ended began.
    pub commits_sifted: AtomicU64,
    pub reads: Reads,
    pub definitions: Definitions,
    pub connections: Arc<Connections>,
    pub watcher: Watcher,
}

impl Shared {
    pub fn inbox(&self) -> &Inbox {
        &self.watcher.dispatcher.inbox
    }

    pub fn sift(&self) {
        let Some(sieve) = &self.sieve else { return };
        let (commits, _) = self.inbox().load();
        sieve.sift(&|holder, table| {
            if let Some(query) = self.queue.get(holder / MAX_MEMBERS) {
                let cause = Cause::Commit(Table::whole(table.clone()));
                query.change(|state| {
                    state.members[(holder % MAX_MEMBERS) as usize].mark_stale(cause)
                });
            }
        });
        self.commits_sifted.fetch_max(commits, Ordering::Relaxed);
    }

    /// It can miss a commit that is not published yet, so it serves only to save a run. Queries that
    /// start together then need not take turns for sifts that find nothing.
    fn sift_if_any_commit(&self) {
        if self.inbox().load().0 != self.commits_sifted.load(Ordering::Relaxed) {
            self.sift();
        }
    }

    fn is_sieve_behind(&self) -> bool {
        self.sieve.as_ref().is_some_and(|it| it.is_behind())
    }
}

pub(super) struct Options {
    pub members: usize,
    pub tracking: Tracking,
    pub throttle: Duration,
    pub interval: Option<Duration>,
}

pub(super) struct Query {
    id: u64,
    created: Instant,
    options: Options,
    outlet: Outlet,
    queue: Arc<Queue<Self>>,
    /// A handle must not keep the database open.
    shared: Weak<Shared>,
    state: Mutex<State>,
    run_ended: Condvar,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// `None` while a worker has it, and once the query has ended.
    job: Option<Box<dyn Job>>,
    members: Vec<Member>,
    /// The reader on which a closure is running.
    reader: Option<Arc<ReaderHandle>>,
    /// Counts the changes of parameters.
    generation: u64,
    last_cause: Option<Cause>,
    not_before: Option<Instant>,
    /// The runs that have ended, and those of them that got as far as delivering.
    attempts: u64,
    deliveries: u64,
    /// Why the last attempt got no snapshot, if it got none.
    obstacle: Option<Error>,
    ending: Option<Ending>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    Idle,
    /// A new query counts as queued, so that nothing queues it before it has its observers.
    #[default]
    Queued,
    Running(ThreadId),
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Ending {
    /// The value that is owed still comes.
    Closed,
    Cancelled,
}

impl Query {
    pub fn start(
        shared: &Arc<Shared>,
        job: Box<dyn Job>,
        outlet: Outlet,
        options: Options,
    ) -> Result<Arc<Self>> {
        let mut state = State {
            job: Some(job),
            members: (0..options.members).map(|_| Member::default()).collect(),
            ..State::default()
        };
        state.mark_all_stale(&Cause::Start);
        let query = Arc::new(Self {
            id: shared.queue.next_id(),
            created: Instant::now(),
            options,
            outlet,
            queue: Arc::clone(&shared.queue),
            shared: Arc::downgrade(shared),
            state: Mutex::new(state),
            run_ended: Condvar::new(),
        });
        for member in 0..query.options.members {
            let observer = (shared.watcher.dispatcher)
                .add_patient_observer(Box::new(Observer(Arc::clone(&query), member)))?;
            query.state.lock().members[member].observer = Some(observer.with_label("live query"));
        }
        query.queue.enrol(query.id, &query);
        query.set_timer();
        Ok(query)
    }

    pub fn refresh(&self, cause: &Cause) {
        self.change(|state| state.mark_all_stale(cause));
    }

    pub fn tick(&self) {
        self.refresh(&Cause::Timer);
        self.set_timer();
    }

    pub fn end(&self, ending: Ending) {
        // Its last value must not depend on a sift that may never come.
        if ending == Ending::Closed && self.shared.upgrade().is_some_and(|it| it.is_sieve_behind())
        {
            self.change(|state| {
                let keyed = state
                    .members
                    .iter_mut()
                    .filter(|it| !it.reading.keyed.is_empty());
                keyed.for_each(|it| it.mark_stale(Cause::Doubt));
            });
        }
        let mut state = self.state.lock();
        if state.ending < Some(ending) {
            state.ending = Some(ending);
        }
        match state.phase {
            Phase::Idle => self.retire(state),
            Phase::Queued if ending == Ending::Cancelled => self.retire(state),
            Phase::Queued => self.queue.hurry(self.id),
            Phase::Running(_) if ending == Ending::Cancelled => state.interrupt(),
            Phase::Running(_) => {}
        }
    }

    pub fn dependencies(&self) -> Vec<Dependency> {
        let state = self.state.lock();
        let mut all = Vec::from_iter(
            state
                .members
                .iter()
                .flat_map(|it| it.reading.dependencies()),
        );
        all.sort_by_cached_key(ToString::to_string);
        all.dedup();
        if let Some(Cause::Commit(table)) = &state.last_cause {
            all.iter_mut().for_each(|it| it.note_last_commit(table));
        }
        all
    }

    pub fn poll_after_write(&self, has_value: impl Fn() -> bool) {
        self.queue.standby.poll_after_write(has_value);
    }

    pub fn last_cause(&self) -> Option<Cause> {
        self.state.lock().last_cause.clone()
    }

    /// Waits for a value that is at least as new as the commits heard so far. A reader of our own
    /// pool will come back, but another program may keep its lock for ever, so that is an error.
    pub fn catch_up(&self) -> Result<()> {
        let mut state = self.state.lock();
        let under_way = u64::from(matches!(state.phase, Phase::Running(_)));
        let (deliveries, attempts) = (state.deliveries + under_way, state.attempts + under_way);
        while state.phase != Phase::Idle && state.deliveries <= deliveries {
            if let Some(locked @ Error::Sqlite(_)) = &state.obstacle
                && state.attempts > attempts
            {
                return Err(locked.clone());
            }
            self.run_ended.wait(&mut state);
        }
        Ok(())
    }

    /// Waits until a query that was cancelled is gone, unless that would deadlock.
    pub fn wait_until_gone(&self) {
        let mut state = self.state.lock();
        while let Phase::Running(worker) = state.phase {
            let wait = |timeout| {
                self.run_ended.wait_for(&mut state, timeout);
                state.phase != Phase::Running(worker)
            };
            if !wait_for_thread(worker, wait) {
                return;
            }
        }
    }

    /// Makes a change that may leave a member stale, unless the query is ending.
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        if state.ending.is_none() {
            change(&mut state);
            if state.phase == Phase::Idle && state.is_stale() {
                self.enqueue(&mut state);
            }
        }
    }

    /// Called when a worker is done with the query.
    fn end_turn(&self, mut state: MutexGuard<'_, State>) {
        (self.queue).note_end(self.id, !state.is_stale() && state.ending.is_none());
        match state.ending {
            Some(Ending::Cancelled) => return self.retire(state),
            _ if state.is_stale() => self.enqueue(&mut state),
            Some(Ending::Closed) => return self.retire(state),
            None => state.phase = Phase::Idle,
        }
        self.run_ended.notify_all();
    }

    fn enqueue(&self, state: &mut State) {
        state.phase = Phase::Queued;
        let now = Instant::now();
        let due = match state
            .not_before
            .filter(|&at| at > now && state.ending.is_none())
        {
            _ if state.obstacle.is_some() => Due::At(now + RETRY),
            Some(at) => Due::Throttled(at),
            None => Due::At(now),
        };
        self.queue.push(self.id, due);
    }

    fn set_timer(&self) {
        if let Some(interval) = self.options.interval {
            self.queue.set_timer(self.id, Instant::now() + interval);
        }
    }

    fn holder(&self, member: usize) -> u64 {
        self.id * MAX_MEMBERS + member as u64
    }

    /// Dropping the job runs the program's destructors, so the lock is let go meanwhile.
    fn retire(&self, mut state: MutexGuard<'_, State>) {
        let members = Vec::from_iter(state.members.iter_mut().map(std::mem::take));
        let leftovers = (state.job.take(), members);
        state.phase = Phase::Running(thread::current().id());
        MutexGuard::unlocked(&mut state, || {
            for sieve in self.shared.upgrade().iter().flat_map(|it| &it.sieve) {
                (0..self.options.members).for_each(|member| sieve.forget(self.holder(member)));
            }
            self.queue.forget(self.id);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(leftovers))) {
                log::error!("a live query panicked on drop: {}", panic_message(&*panic));
            }
            self.outlet.close();
        });
        state.phase = Phase::Idle;
        self.run_ended.notify_all();
    }
}

impl Restart for Query {
    fn restart(&self, member: usize, run: u64) -> Option<u64> {
        let mut generation = None;
        self.change(|state| {
            if run >= state.members[member].last_run {
                state.members[member].mark_stale(Cause::Param);
                state.generation += 1;
                state.interrupt();
                generation = Some(state.generation);
            }
        });
        generation
    }

    fn withdraw_older_than(&self, generation: u64) {
        self.outlet.withdraw_older_than(generation);
    }
}

impl State {
    fn is_stale(&self) -> bool {
        self.members.iter().any(Member::is_stale)
    }

    fn mark_all_stale(&mut self, cause: &Cause) {
        self.members
            .iter_mut()
            .for_each(|it| it.mark_stale(cause.clone()));
    }

    fn interrupt(&self) {
        self.reader.iter().for_each(|it| it.cancel());
    }
}

/// Listens for one member of a query.
struct Observer(Arc<Query>, usize);

impl TableObserver for Observer {
    fn tables(&self) -> Vec<Table> {
        Vec::new()
    }

    fn on_change(&mut self, change: &ChangeNotification) {
        if !change.is_init() {
            self.0
                .change(|state| state.members[self.1].hear(change.changes()));
        }
    }
}

impl Drop for Observer {
    /// The watcher has shut down, unless the query has ended already.
    fn drop(&mut self) {
        self.0.end(Ending::Closed);
    }
}
