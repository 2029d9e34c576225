//! The dispatcher's queue: commits in commit order, bounded, and never blocking the writer.
//!
//! A writer reserves its place while it still holds the database's write lock, and fills it once
//! the commit is readable. The dispatcher does not pass a place that is only reserved.

use std::collections::{HashSet, VecDeque};
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Limits;
use super::deadlock::wait_for_thread;
use super::listener::Listener;
use super::process::Process;
use super::registration::Registration;
use super::rest::Rest;
use crate::change::{ChangeSet, Name, Table, TableName};
use crate::error::{Error, Result};

/// How many retunes may be left for the next commit to wait behind.
const IDLE_RETUNES: usize = 64;

/// A request to the dispatcher. Dropping a `Sender<()>` tells the caller that it is done.
pub(super) enum Command {
    Add(Box<Listener>),
    Remove(Arc<Registration>, Option<Sender<()>>),
    Retune(Arc<Registration>, Vec<Table>),
    /// The views that a database of this name has now.
    Views(Name, HashSet<Name>),
    ListTables(Sender<Vec<Table>>),
    Flush(#[expect(dead_code, reason = "acts by being dropped")] Sender<()>),
}

pub(super) enum Work {
    Commit(ChangeSet),
    Command(Command),
}

enum Slot {
    Reserved(u64),
    Ready(Work),
    /// Neighbouring commits that found the queue full.
    Merged(Box<Merged>),
}

#[derive(Default)]
struct Merged {
    tables: HashSet<Arc<TableName>>,
    external: bool,
}

#[derive(Default)]
struct Queue {
    slots: VecDeque<Slot>,
    next_ticket: u64,
    reserved: usize,
    commits: usize,
    commits_ever: u64,
    rows: usize,
    closed: bool,
    rest: Rest,
}

pub(crate) struct Inbox {
    queue: Mutex<Queue>,
    work_is_ready: Condvar,
    dispatcher: OnceLock<ThreadId>,
    /// The dispatcher drops the sender once it has run its last callback.
    drained: (Mutex<Option<Sender<()>>>, Receiver<()>),
    pub(super) listeners: Arc<AtomicUsize>,
    pub limits: Limits,
    /// The process that has the dispatcher's thread.
    pub process: Process,
}

/// A reserved place in the queue, to be given back through [`Inbox::fill`].
#[must_use = "the dispatcher stops at this place until it is filled"]
pub(crate) struct Ticket(u64);

impl Inbox {
    pub(super) fn new(limits: Limits) -> Self {
        let (draining, drained) = crossbeam_channel::bounded(0);
        Self {
            queue: Mutex::default(),
            work_is_ready: Condvar::new(),
            dispatcher: OnceLock::new(),
            drained: (Mutex::new(Some(draining)), drained),
            listeners: Arc::default(),
            process: Process::current(),
            limits,
        }
    }

    /// Takes the next place in commit order, unless the watcher has shut down.
    pub fn reserve(&self) -> Option<Ticket> {
        let mut queue = self.open_queue().ok()?;
        let number = queue.next_ticket;
        queue.next_ticket += 1;
        queue.reserved += 1;
        queue.slots.push_back(Slot::Reserved(number));
        Some(Ticket(number))
    }

    /// Puts a readable commit in its place, or gives the place up if there is nothing to report.
    pub fn fill(&self, ticket: Ticket, changes: Option<ChangeSet>) {
        let mut queue = self.queue.lock();
        let is_ours = |slot: &Slot| matches!(slot, Slot::Reserved(number) if *number == ticket.0);
        let Some(position) = queue.slots.iter().rposition(is_ours) else {
            return;
        };
        queue.reserved -= 1;
        queue.commits_ever += u64::from(changes.is_some());
        // A listener is counted before its call returns, so one that comes later can read this.
        match changes.filter(|_| self.has_listeners()) {
            Some(mut changes) => {
                changes.number = NonZeroU64::new(queue.commits_ever);
                queue.place(position, changes, &self.limits);
            }
            None => {
                queue.slots.remove(position);
                queue.join_merged(position);
            }
        }
        // While nobody listens, the queue stays empty and the dispatcher sleeps on.
        if queue.closed || !queue.slots.is_empty() {
            queue.rest.note_commit(self.limits.batching, Instant::now);
            if !queue.rest.is_napping() {
                self.wake(queue);
            }
        }
    }

    /// The commits that it has ever had, and those that wait.
    pub fn load(&self) -> (u64, usize) {
        let queue = self.queue.lock();
        (queue.commits_ever, queue.commits)
    }

    /// Queues changes that are readable already.
    pub fn publish(&self, changes: ChangeSet) -> Result<()> {
        self.fill(self.reserve().ok_or(Error::Closed)?, Some(changes));
        Ok(())
    }

    /// Queues changes that the program has named by hand.
    pub fn announce(&self, changes: ChangeSet) -> Result<()> {
        self.publish(ChangeSet {
            is_announced: true,
            ..changes
        })
    }

    /// Whether a command sent now would go ahead of a commit that is readable already.
    pub fn would_overtake(&self) -> bool {
        let queue = self.queue.lock();
        let is_reserved = |slot: &Slot| matches!(slot, Slot::Reserved(_));
        let last = queue
            .slots
            .iter()
            .rev()
            .filter(|it| !matches!(it, Slot::Ready(Work::Command(_))));
        !last.take(queue.reserved).all(is_reserved)
    }

    /// Lets the dispatcher warn of listeners that wait for a view, which never changes.
    pub fn note_views(&self, database: Name, views: HashSet<Name>) {
        // After a shutdown nobody listens.
        let _ = self.send(Command::Views(database, views));
    }

    /// Queues a command ahead of every commit that is not readable yet. A listener added here
    /// therefore hears each commit that a read made after this call could fail to see.
    pub(super) fn send(&self, command: Command) -> Result<()> {
        let mut queue = self.open_queue()?;
        let slots = queue.slots.iter().enumerate().rev();
        let reserved = slots.filter(|(_, slot)| matches!(slot, Slot::Reserved(_)));
        let first_reserved = reserved.take(queue.reserved).last();
        let position = first_reserved.map_or(queue.slots.len(), |(position, _)| position);
        // A retune matters only to what comes after it, and that will wake the dispatcher.
        let is_patient = matches!(&command, Command::Add(it) if it.is_patient);
        let can_wait = (is_patient || matches!(command, Command::Retune(..)))
            && queue.slots.len() < IDLE_RETUNES;
        let slot = Slot::Ready(Work::Command(command));
        queue.slots.insert(position, slot);
        if !can_wait {
            self.wake(queue);
        }
        Ok(())
    }

    /// Queues a command behind every commit that has begun.
    pub(super) fn send_last(&self, command: Command) -> Result<()> {
        let mut queue = self.open_queue()?;
        queue.slots.push_back(Slot::Ready(Work::Command(command)));
        self.wake(queue);
        Ok(())
    }

    /// Blocks until there is work. Gives `None` once the inbox is closed and empty.
    pub(super) fn next(&self) -> Option<Work> {
        let mut queue = self.queue.lock();
        loop {
            if let Some(work) = queue.pop() {
                return Some(work);
            }
            if queue.closed && queue.slots.is_empty() {
                return None;
            }
            if queue.rest.begin_nap(self.limits.batching, Instant::now) {
                self.work_is_ready
                    .wait_for(&mut queue, self.limits.batching);
                queue.rest.end_nap();
            } else {
                self.work_is_ready.wait(&mut queue);
            }
        }
    }

    pub(super) fn close(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        self.wake(queue);
    }

    pub fn is_closed(&self) -> bool {
        self.queue.lock().closed
    }

    pub fn has_listeners(&self) -> bool {
        self.listeners.load(Ordering::SeqCst) > 0
    }

    /// Announces that the dispatcher has run its last callback.
    pub(super) fn mark_drained(&self) {
        self.drained.0.lock().take();
    }

    /// It is `false` where that would deadlock.
    pub(super) fn wait_until_drained(&self) -> bool {
        self.wait_for_answer("shutdown", &self.drained.1).is_ok()
    }

    /// Gives `None` if the dispatcher drops the sender instead.
    pub(super) fn wait_for_answer<T>(
        &self,
        call: &'static str,
        reply: &Receiver<T>,
    ) -> Result<Option<T>> {
        let mut answer = None;
        let wait = |timeout| match reply.recv_timeout(timeout) {
            Err(RecvTimeoutError::Timeout) => false,
            outcome => {
                answer = outcome.ok();
                true
            }
        };
        match wait_for_thread(*self.dispatcher.wait(), wait) {
            true => Ok(answer),
            false => Err(Error::WouldDeadlock { call }),
        }
    }

    pub(super) fn claim_for_this_thread(&self) {
        self.dispatcher.get_or_init(|| thread::current().id());
    }

    fn open_queue(&self) -> Result<MutexGuard<'_, Queue>> {
        let queue = self.queue.lock();
        if queue.closed {
            return Err(Error::Closed);
        }
        Ok(queue)
    }

    fn wake(&self, queue: MutexGuard<'_, Queue>) {
        drop(queue);
        self.work_is_ready.notify_one();
    }
}

impl Queue {
    fn place(&mut self, position: usize, changes: ChangeSet, limits: &Limits) {
        let rows = self.rows + changes.entries.len();
        let has_room = self.commits < limits.dispatcher_backlog && rows <= limits.backlog_rows;
        if has_room || self.commits == 0 {
            self.commits += 1;
            self.rows = rows;
            self.slots[position] = Slot::Ready(Work::Commit(changes));
            return;
        }
        self.slots[position] = Slot::Merged(Box::new(Merged {
            tables: changes.names().cloned().collect(),
            external: changes.external,
        }));
        self.join_merged(position + 1);
        self.join_merged(position);
    }

    /// Folds the slot at `position` into the one before it, if both are merged.
    fn join_merged(&mut self, position: usize) {
        let is_merged = |position: usize| matches!(self.slots.get(position), Some(Slot::Merged(_)));
        if position > 0
            && is_merged(position - 1)
            && is_merged(position)
            && let Some(Slot::Merged(later)) = self.slots.remove(position)
            && let Slot::Merged(earlier) = &mut self.slots[position - 1]
        {
            earlier.tables.extend(later.tables);
            earlier.external |= later.external;
        }
    }

    fn pop(&mut self) -> Option<Work> {
        match self.slots.pop_front()? {
            reserved @ Slot::Reserved(_) => {
                self.slots.push_front(reserved);
                None
            }
            Slot::Merged(merged) => Some(Work::Commit(ChangeSet::merged(
                merged.tables,
                merged.external,
            ))),
            Slot::Ready(work) => {
                if let Work::Commit(changes) = &work {
                    self.commits -= 1;
                    self.rows -= changes.entries.len();
                }
                Some(work)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::change::Op;

    fn heard(limits: Limits) -> Inbox {
        let inbox = Inbox::new(limits);
        inbox.listeners.store(1, Ordering::SeqCst);
        inbox
    }

    fn commit(table: &str) -> Option<ChangeSet> {
        let name = Arc::new(TableName::new("main", table));
        Some(ChangeSet::whole_tables(Op::Invalidate, [name]))
    }

    fn drain(inbox: &Inbox) -> Vec<String> {
        let describe = |work| match work {
            Work::Command(_) => "command".to_owned(),
            Work::Commit(changes) => {
                let mut names: Vec<_> = changes.names().map(|name| name.table()).collect();
                names.sort_unstable();
                names.join("+")
            }
        };
        std::iter::from_fn(|| inbox.queue.lock().pop().map(describe)).collect()
    }

    fn command() -> Command {
        Command::Flush(crossbeam_channel::bounded(0).0)
    }

    #[test]
    fn commits_leave_in_ticket_order() {
        let inbox = heard(Limits::default());
        let [first, second, third] = [(); 3].map(|()| inbox.reserve().unwrap());
        inbox.fill(third, commit("c"));
        inbox.fill(second, None);
        assert!(drain(&inbox).is_empty());
        inbox.fill(first, commit("a"));
        assert_eq!(drain(&inbox), ["a", "c"]);
    }

    #[test]
    fn a_command_overtakes_only_commits_that_are_not_readable() {
        let inbox = heard(Limits::default());
        inbox.publish(commit("a").unwrap()).unwrap();
        let [second, third] = [(); 2].map(|()| inbox.reserve().unwrap());
        inbox.send_last(command()).unwrap();
        inbox.send(command()).unwrap();
        inbox.fill(second, commit("b"));
        inbox.fill(third, commit("c"));
        assert_eq!(drain(&inbox), ["a", "command", "b", "c", "command"]);
    }

    #[test]
    fn a_full_queue_stays_short_in_whatever_order_tickets_are_filled() {
        let inbox = heard(Limits {
            dispatcher_backlog: 1,
            ..Limits::default()
        });
        inbox.publish(commit("a").unwrap()).unwrap();
        for _ in 0..100 {
            let [first, second, third] = [(); 3].map(|()| inbox.reserve().unwrap());
            inbox.fill(third, commit("c"));
            inbox.fill(first, commit("b"));
            inbox.fill(second, None);
        }
        assert_eq!(drain(&inbox), ["a", "b+c"]);
    }
}
