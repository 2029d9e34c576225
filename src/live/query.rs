//! One live query: when it must run, and what happens around a run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::interests::{Interests, Missed};
use super::job::{Job, Ran};
use super::queue::Queue;
use super::reads::Reads;
use crate::change::{ChangeNotification, Table};
use crate::database::{Connections, Snapshot, Tap, Urgency};
use crate::dispatch::{ObserverHandle, TableObserver};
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

pub(super) struct Query {
    id: u64,
    tracking: Tracking,
    throttle: Duration,
    queue: Arc<Queue<Self>>,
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
    reader: Option<Arc<Tap>>,
    interests: Interests,
    /// A relevant commit has come since the last run began.
    is_stale: bool,
    /// Kept while a run's interests are still unknown.
    missed: Option<Missed>,
    not_before: Option<Instant>,
    runs_ended: u64,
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
        queue: &Arc<Queue<Self>>,
        watcher: &Watcher,
        job: Box<dyn Job>,
        tracking: Tracking,
        throttle: Duration,
    ) -> Result<Arc<Self>> {
        let query = Arc::new(Self {
            id: queue.next_id(),
            tracking,
            throttle,
            queue: Arc::clone(queue),
            state: Mutex::new(State {
                job: Some(job),
                // So that nothing queues it before it has its handle.
                phase: Phase::Queued,
                ..State::default()
            }),
            run_ended: Condvar::new(),
        });
        let observer = watcher.add_observer(Box::new(Observer(Arc::clone(&query))))?;
        query.state.lock().observer = Some(observer.with_label("live query"));
        queue.enrol(query.id, &query);
        Ok(query)
    }

    /// Called by a worker that has taken the query from the queue.
    pub fn run(&self, connections: &Connections, reads: &Reads) {
        let Some(mut job) = self.begin_run() else {
            return;
        };
        let survived = catch_unwind(AssertUnwindSafe(|| {
            match self.evaluate(&mut *job, connections, reads) {
                Ok((interests, failed)) => self.adopt(interests, failed),
                Err(error) if error.is_busy() => return self.retry_later(&error),
                Err(error) => {
                    job.fail(error);
                    self.adopt(Interests::everything(), true);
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

    /// The number of ended runs at which the commits heard so far are accounted for.
    pub fn runs_owed(&self) -> u64 {
        let state = self.state.lock();
        state.runs_ended
            + if matches!(state.phase, Phase::Running(_)) {
                2
            } else {
                1
            }
    }

    /// Waits for that many runs, or until none is due. Never waits for its own thread.
    pub fn wait_for(&self, runs: u64) {
        let here = Phase::Running(thread::current().id());
        self.run_ended.wait_while(&mut self.state.lock(), |state| {
            state.phase != Phase::Idle && state.phase != here && state.runs_ended < runs
        });
    }

    fn begin_run(&self) -> Option<Box<dyn Job>> {
        let mut state = self.state.lock();
        let job = state.job.take()?;
        state.phase = Phase::Running(thread::current().id());
        state.is_stale = false;
        state.not_before = Some(Instant::now() + self.throttle);
        // Before the snapshot, so that each commit is either in it or heard.
        state.listen_to(&Interests::everything());
        state.missed = Some(Missed::default());
        Some(job)
    }

    /// Gives the interests of this run, and whether it failed.
    fn evaluate(
        &self,
        job: &mut dyn Job,
        connections: &Connections,
        reads: &Reads,
    ) -> Result<(Interests, bool)> {
        let mut snapshot = connections.snapshot(Urgency::Background)?;
        let tap = snapshot.tap();
        if matches!(self.tracking, Tracking::Automatic) {
            tap.start_recording();
        }
        let ran = self.run_closure(job, &mut snapshot);
        let interests = match &self.tracking {
            Tracking::Automatic => reads.of(&mut snapshot, tap.stop_recording()),
            Tracking::LookedUp(_) if ran.failed && ran.tables.is_empty() => {
                Ok(Interests::everything())
            }
            Tracking::Fixed(tables) | Tracking::LookedUp(tables) => {
                reads.named(&mut snapshot, [&tables[..], &ran.tables].concat())
            }
        };
        let interests = interests.unwrap_or_else(|error| {
            log::debug!("cannot tell what a live query reads: {error}");
            Interests::everything()
        });
        Ok((interests, ran.failed))
    }

    fn run_closure(&self, job: &mut dyn Job, snapshot: &mut Snapshot<'_>) -> Ran {
        let mut state = self.state.lock();
        state.reader = Some(snapshot.tap());
        state.interrupt_if_cancelled();
        drop(state);
        let ran = snapshot.lend(|tx| job.run(tx));
        self.state.lock().reader = None;
        ran
    }

    fn adopt(&self, mut interests: Interests, failed: bool) {
        let mut state = self.state.lock();
        // The cause may lie outside the database, and then the next commit to anything that the
        // query was to read is the time to try again.
        if failed && matches!(self.tracking, Tracking::Automatic) {
            interests.extend(&state.interests);
            if interests.are_only_schema() {
                interests = Interests::everything();
            }
        }
        state.interests = interests.and_schema();
        let missed = state.missed.take().unwrap_or_default();
        state.is_stale = state.interests.are_touched_during(&missed);
        state.listen_to(&state.interests);
    }

    fn retry_later(&self, error: &Error) {
        log::warn!("a live query must wait, and will try again: {error}");
        let mut state = self.state.lock();
        state.is_stale = state.ending.is_none();
        state.not_before = state.not_before.max(Some(Instant::now() + RETRY));
    }

    fn end_run(&self, job: Box<dyn Job>) {
        let mut state = self.state.lock();
        state.job = Some(job);
        state.runs_ended += 1;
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
        if change.is_init() || state.ending.is_some() {
            return;
        }
        if let Some(missed) = &mut state.missed {
            missed.add(change.changes());
        } else if !state.is_stale && state.interests.are_touched_by(change.changes()) {
            state.is_stale = true;
        }
        if state.is_stale && state.phase == Phase::Idle {
            self.enqueue(&mut state);
        }
    }

    fn enqueue(&self, state: &mut State) {
        state.phase = Phase::Queued;
        let now = Instant::now();
        let not_before = state.not_before.filter(|_| state.ending.is_none());
        self.queue
            .push(self.id, not_before.map_or(now, |at| at.max(now)));
    }

    /// Dropping the job closes the receiver. It runs the program's destructors, so the lock is
    /// let go meanwhile.
    fn retire(&self, mut state: MutexGuard<'_, State>) {
        let leftovers = (state.job.take(), state.observer.take());
        state.phase = Phase::Running(thread::current().id());
        MutexGuard::unlocked(&mut state, || {
            self.queue.forget(self.id);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(leftovers))) {
                log::error!("a live query panicked on drop: {}", panic_message(&*panic));
            }
        });
        state.phase = Phase::Idle;
        self.run_ended.notify_all();
    }
}

impl State {
    fn interrupt_if_cancelled(&self) {
        if let (Some(Ending::Cancelled), Some(reader)) = (self.ending, &self.reader) {
            reader.cancel();
        }
    }

    fn listen_to(&self, interests: &Interests) {
        if let Some(observer) = &self.observer {
            observer.listen_to(interests.tables());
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
