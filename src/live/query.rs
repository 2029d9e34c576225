//! One live query: when it must run, and what happens around a run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::dependency::{Dependency, WhyWhole};
use super::interests::{Interests, Missed};
use super::job::{Job, Ran};
use super::queue::{Due, Queue};
use super::reading::Reading;
use super::reads::Reads;
use super::sieve::Sieve;
use crate::change::{ChangeNotification, Columns, Table};
use crate::connections::{Connections, ReaderHandle, Snapshot, Urgency};
use crate::dispatch::{Inbox, ObserverHandle, TableObserver, wait_for_thread};
use crate::error::{Error, Result, panic_message};
use crate::watcher::Watcher;

/// The pause after a run that could not get its snapshot.
const RETRY: Duration = Duration::from_millis(100);

/// Where a query's interests come from.
pub(super) enum Tracking {
    Automatic,
    Fixed(Vec<Table>),
    /// The job's lookup adds to these.
    LookedUp(Vec<Table>),
}

/// What the queries of one database share.
pub(super) struct Shared {
    pub queue: Arc<Queue<Query>>,
    pub sieve: Option<Box<dyn Sieve>>,
    pub reads: Reads,
    pub connections: Arc<Connections>,
    pub watcher: Watcher,
}

impl Shared {
    pub fn inbox(&self) -> &Inbox {
        &self.watcher.dispatcher.inbox
    }
    pub fn sift(&self) {
        if let Some(sieve) = &self.sieve {
            sieve.sift(&|id, _| self.queue.get(id).iter().for_each(|query| query.wake()));
        }
    }
}

pub(super) struct Query {
    id: u64,
    tracking: Tracking,
    throttle: Duration,
    interval: Option<Duration>,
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
    observer: Option<ObserverHandle>,
    /// The reader on which the closure is running.
    reader: Option<Arc<ReaderHandle>>,
    /// As of the last run. The sieve has these keys.
    reading: Reading,
    /// What a notification is compared with. After its keys have changed this has their tables too,
    /// for the notifications of commits that were sifted against the old keys.
    interests: Interests,
    /// A notification has made it stale, and the same commit may have touched its keys.
    was_notified: bool,
    /// A relevant commit has come since the last run began.
    is_stale: bool,
    /// Kept while a run's interests are still unknown.
    missed: Option<Missed>,
    /// The commits up to this number were readable when the last run began.
    commits_seen: u64,
    not_before: Option<Instant>,
    /// Attempts that got no snapshot do not count.
    runs_ended: u64,
    attempts: u64,
    /// Why the last attempt got no snapshot, if it got none.
    obstacle: Option<Error>,
    ending: Option<Ending>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Idle,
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
        tracking: Tracking,
        throttle: Duration,
        interval: Option<Duration>,
    ) -> Result<Arc<Self>> {
        let queue = &shared.queue;
        let query = Arc::new(Self {
            id: queue.next_id(),
            tracking,
            throttle,
            interval,
            queue: Arc::clone(queue),
            shared: Arc::downgrade(shared),
            state: Mutex::new(State {
                job: Some(job),
                // So that nothing queues it before it has its handle.
                phase: Phase::Queued,
                ..State::default()
            }),
            run_ended: Condvar::new(),
        });
        let observer = shared
            .watcher
            .add_observer(Box::new(Observer(Arc::clone(&query))))?;
        query.state.lock().observer = Some(observer.with_label("live query"));
        queue.enrol(query.id, &query);
        query.set_timer();
        Ok(query)
    }

    pub fn tick(&self) {
        self.wake();
        self.set_timer();
    }

    fn set_timer(&self) {
        if let Some(interval) = self.interval {
            self.queue.set_timer(self.id, Instant::now() + interval);
        }
    }

    /// Called by a worker that has taken the query from the queue.
    pub fn run(&self, shared: &Shared) {
        // Otherwise one commit could lead to two runs.
        if self.state.lock().may_be_woken_twice() {
            shared.sift();
        }
        let Some(mut job) = self.begin_run(shared.inbox()) else {
            return;
        };
        let survived = catch_unwind(AssertUnwindSafe(|| {
            match self.evaluate(&mut *job, shared) {
                Ok((reading, failed)) => self.adopt(reading, failed, shared),
                Err(error) if error.is_busy() && self.retry_later(&error) => return,
                Err(error) => {
                    job.fail(error);
                    self.adopt(everything(WhyWhole::Failed), true, shared);
                }
            }
            if self.state.lock().ending != Some(Ending::Cancelled) {
                job.deliver();
            }
        }));
        if let Err(panic) = survived {
            let message = panic_message(&*panic);
            log::error!("a live query's callback panicked, and the query was cancelled: {message}");
            self.state.lock().ending = Some(Ending::Cancelled);
        }
        self.end_run(job);
    }

    pub fn end(&self, ending: Ending) {
        let is_behind = || {
            self.shared
                .upgrade()
                .iter()
                .flat_map(|it| &it.sieve)
                .any(|it| it.is_behind())
        };
        // Its last value must not depend on a sift that may never come.
        if ending == Ending::Closed && !self.state.lock().reading.keyed.is_empty() && is_behind() {
            self.wake();
        }
        let mut state = self.state.lock();
        if state.ending < Some(ending) {
            state.ending = Some(ending);
        }
        match state.phase {
            Phase::Idle => self.retire(state),
            Phase::Queued if ending == Ending::Cancelled => self.retire(state),
            Phase::Queued => self.queue.hurry(self.id),
            Phase::Running(_) => state.interrupt_if_cancelled(),
        }
    }

    pub fn dependencies(&self) -> Vec<Dependency> {
        self.state.lock().reading.dependencies()
    }

    /// Waits for a value that is at least as new as the commits heard so far. A reader of our own
    /// pool will come back, but another program may keep its lock for ever, so that is an error.
    pub fn catch_up(&self) -> Result<()> {
        let mut state = self.state.lock();
        let under_way = u64::from(matches!(state.phase, Phase::Running(_)));
        let (runs, attempts) = (state.runs_ended + under_way, state.attempts + under_way);
        while state.phase != Phase::Idle && state.runs_ended <= runs {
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

    fn begin_run(&self, inbox: &Inbox) -> Option<Box<dyn Job>> {
        let mut state = self.state.lock();
        let job = state.job.take()?;
        state.phase = Phase::Running(thread::current().id());
        (state.is_stale, state.was_notified, state.obstacle) = (false, false, None);
        state.not_before = Some(Instant::now() + self.throttle);
        (state.commits_seen, _) = inbox.load();
        // Before the snapshot, so that each commit is either in it or heard.
        state.listen_to(Interests::everything().tables());
        state.missed = Some(Missed::default());
        Some(job)
    }

    /// Gives what this run has read, and whether it failed.
    fn evaluate(&self, job: &mut dyn Job, shared: &Shared) -> Result<(Reading, bool)> {
        let mut snapshot = shared.connections.snapshot(Urgency::Background)?;
        self.queue.note_snapshot();
        let handle = snapshot.handle();
        if matches!(self.tracking, Tracking::Automatic) {
            handle.start_recording();
        }
        let ran = self.run_closure(job, &mut snapshot);
        let reading = match &self.tracking {
            Tracking::Automatic => {
                let sieve = shared.sieve.as_deref().map(|it| (it, self.id));
                shared
                    .reads
                    .of(&mut snapshot, handle.stop_recording(), sieve)
            }
            Tracking::LookedUp(_) if ran.lookup_failed => Ok(everything(WhyWhole::Failed)),
            Tracking::Fixed(tables) | Tracking::LookedUp(tables) => shared
                .reads
                .named(&mut snapshot, [&tables[..], &ran.tables].concat()),
        };
        let reading = reading.unwrap_or_else(|error| {
            log::debug!("cannot tell what a live query reads: {error}");
            everything(WhyWhole::NotUnderstood)
        });
        Ok((reading, ran.failed))
    }

    fn run_closure(&self, job: &mut dyn Job, snapshot: &mut Snapshot<'_>) -> Ran {
        let mut state = self.state.lock();
        state.reader = Some(snapshot.handle());
        state.interrupt_if_cancelled();
        drop(state);
        let ran = snapshot.lend(|tx| job.run(tx));
        self.state.lock().reader = None;
        ran
    }

    fn adopt(&self, mut reading: Reading, failed: bool, shared: &Shared) {
        let mut state = self.state.lock();
        // The cause may lie outside the database, and then the next commit to anything that the
        // query was to read is the time to try again.
        if failed && matches!(self.tracking, Tracking::Automatic) {
            let mut interests = reading.without_keys();
            interests.extend(&state.reading.without_keys());
            if interests.are_only_schema() {
                interests = Interests::everything();
            }
            reading = Reading::whole(&interests, WhyWhole::Failed);
        }
        // A closure can depend on the schema without a trace: through a statement that failed to
        // compile, for one.
        reading.add(
            &Table::new("sqlite_schema"),
            &Columns::Any,
            WhyWhole::NotOrdinary,
        );

        if !reading.has_new_keys && reading.keyed.is_empty() == state.reading.keyed.is_empty() {
            state.interests = reading.interests.clone();
        } else {
            state.interests = reading.without_keys();
            let is_safe = MutexGuard::unlocked(&mut state, || self.hand_over(&reading, shared));
            state.is_stale |= !is_safe;
        }
        let missed = state.missed.take().unwrap_or_default();
        state.is_stale |= state.interests.are_touched_during(&missed);
        state.was_notified = state.is_stale;
        let mut tables = reading.interests.tables();
        // `observed_tables` shows the tables that a query reads, and rows only if they were named.
        if matches!(self.tracking, Tracking::Automatic) {
            tables.iter_mut().for_each(|table| table.rows = None);
        }
        state.listen_to(tables);
        state.reading = reading;
    }

    /// Gives the sieve new keys. It is `false` if a commit could fall between the sieve and the
    /// query's own observer.
    fn hand_over(&self, reading: &Reading, shared: &Shared) -> bool {
        // So that the commits which this run has seen are not sifted against the new keys.
        shared.sift();
        match &shared.sieve {
            Some(sieve) if reading.has_new_keys => sieve.adopt(self.id),
            sieve => sieve.iter().for_each(|it| it.forget(self.id)),
        }
        !reading.has_new_keys || !shared.inbox().would_overtake()
    }

    /// It is `false` for a query that is ending, which must deliver the error instead.
    fn retry_later(&self, error: &Error) -> bool {
        log::warn!("a live query must wait, and will try again: {error}");
        let mut state = self.state.lock();
        state.obstacle = state.ending.is_none().then(|| error.clone());
        state.is_stale = state.obstacle.is_some();
        state.is_stale
    }

    fn end_run(&self, job: Box<dyn Job>) {
        let mut state = self.state.lock();
        state.job = Some(job);
        state.attempts += 1;
        state.runs_ended += u64::from(state.obstacle.is_none());
        self.queue
            .note_end(self.id, !state.is_stale && state.ending.is_none());
        match state.ending {
            Some(Ending::Cancelled) => return self.retire(state),
            _ if state.is_stale => self.enqueue(&mut state),
            Some(Ending::Closed) => return self.retire(state),
            None => state.phase = Phase::Idle,
        }
        self.run_ended.notify_all();
    }

    fn hear(&self, change: &ChangeNotification) {
        let mut state = self.state.lock();
        let is_seen = change
            .changes()
            .number
            .is_some_and(|it| it.get() <= state.commits_seen);
        if change.is_init() || is_seen || state.ending.is_some() {
            return;
        }
        if let Some(missed) = &mut state.missed {
            missed.add(change.changes());
        } else if !state.is_stale && state.interests.are_touched_by(change.changes()) {
            (state.is_stale, state.was_notified) = (true, true);
        }
        if state.is_stale && state.phase == Phase::Idle {
            self.enqueue(&mut state);
        }
    }

    /// A commit has touched its keys.
    fn wake(&self) {
        let mut state = self.state.lock();
        state.is_stale |= state.ending.is_none();
        if state.is_stale && state.ending.is_none() && state.phase == Phase::Idle {
            self.enqueue(&mut state);
        }
    }

    fn enqueue(&self, state: &mut State) {
        state.phase = Phase::Queued;
        let now = Instant::now();
        match state
            .not_before
            .filter(|&at| at > now && state.ending.is_none())
        {
            _ if state.obstacle.is_some() => self.queue.push(self.id, Due::At(now + RETRY)),
            Some(at) => self.queue.push(self.id, Due::Throttled(at)),
            None => self.queue.push(self.id, Due::At(now)),
        }
    }

    /// Dropping the job closes the receiver. It runs the program's destructors, so the lock is
    /// let go meanwhile.
    fn retire(&self, mut state: MutexGuard<'_, State>) {
        let leftovers = (state.job.take(), state.observer.take());
        state.reading = Reading::default();
        state.phase = Phase::Running(thread::current().id());
        MutexGuard::unlocked(&mut state, || {
            for sieve in self.shared.upgrade().iter().flat_map(|it| &it.sieve) {
                sieve.forget(self.id);
            }
            self.queue.forget(self.id);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(leftovers))) {
                log::error!("a live query panicked on drop: {}", panic_message(&*panic));
            }
        });
        state.phase = Phase::Idle;
        self.run_ended.notify_all();
    }
}

fn everything(why: WhyWhole) -> Reading {
    Reading::whole(&Interests::everything(), why)
}

impl State {
    fn may_be_woken_twice(&self) -> bool {
        self.was_notified && !self.reading.keyed.is_empty()
    }

    fn interrupt_if_cancelled(&self) {
        if let (Some(Ending::Cancelled), Some(reader)) = (self.ending, &self.reader) {
            reader.cancel();
        }
    }

    fn listen_to(&self, tables: Vec<Table>) {
        if let Some(observer) = &self.observer {
            observer.listen_to(tables);
        }
    }
}

struct Observer(Arc<Query>);

impl TableObserver for Observer {
    fn tables(&self) -> Vec<Table> {
        Vec::new()
    }

    fn on_change(&mut self, change: &ChangeNotification) {
        self.0.hear(change);
    }
}

impl Drop for Observer {
    /// The watcher has shut down, unless the query has ended already.
    fn drop(&mut self) {
        self.0.end(Ending::Closed);
    }
}
