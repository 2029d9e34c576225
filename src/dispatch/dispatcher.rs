//! The one background thread, and the handle that starts, asks and stops it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;

use super::channel::channel;
use super::inbox::{Command, Inbox, Work};
use super::listener::{Listener, Sink};
use super::mailbox::{Delivery, Mailbox};
use super::registration::Registration;
use super::registry::Registry;
use super::remote::Remote;
use super::router::Router;
use super::views::Views;
use super::{Limits, ObserverHandle, Subscription, TableObserver};
use crate::change::{ChangeNotification, Table};
use crate::error::{Error, Result, panic_message};

/// Something that has to look for commits, because no hook announces them.
pub(crate) trait Source: Send + Sync {
    /// Publishes what has been committed so far, without waiting for a transaction. Called before each
    /// flush.
    fn catch_up(&self);

    /// Does the same, once a new listener is counted but before it can hear.
    fn note_listener(&self);
}

/// Owns the dispatcher thread. Dropping it shuts the thread down.
pub(crate) struct Dispatcher {
    pub inbox: Arc<Inbox>,
    thread: Mutex<Option<JoinHandle<()>>>,
    sources: Mutex<Vec<Weak<dyn Source>>>,
}

impl Dispatcher {
    pub fn start(limits: Limits) -> Result<Self> {
        let inbox = Arc::new(Inbox::new(limits));
        let actor = Actor {
            inbox: Arc::clone(&inbox),
            registry: Registry::default(),
            views: Views::default(),
        };
        let thread = thread::Builder::new().name("rowwatch-dispatch".into());
        let thread = Mutex::new(Some(thread.spawn(move || actor.run())?));
        Ok(Self {
            inbox,
            thread,
            sources: Mutex::default(),
        })
    }

    /// The inbox, unless this is a child of `fork`, where no thread reads it.
    pub fn served_inbox(&self) -> Result<&Arc<Inbox>> {
        self.inbox.process.check().map(|()| &self.inbox)
    }

    pub fn add_source(&self, source: Weak<dyn Source>) {
        let mut sources = self.sources.lock();
        sources.retain(|source| source.strong_count() > 0);
        sources.push(source);
    }

    pub fn subscribe(&self, tables: Vec<Table>) -> Result<Subscription> {
        let (sender, receiver) = channel(crossbeam_channel::unbounded());
        // It is sent from here, so that it is waiting when this call returns.
        sender.send(ChangeNotification::init(&tables));
        let remote = self.add(tables, Sink::Mailbox(Mailbox::new(sender)), false)?;
        Ok(Subscription::new(receiver, remote))
    }

    pub fn add_observer(&self, observer: Box<dyn TableObserver>) -> Result<ObserverHandle> {
        let remote = self.add(observer.tables(), Sink::Observer(observer), false)?;
        Ok(ObserverHandle::new(remote))
    }

    /// Adds an observer whose Init may wait until the dispatcher has other work.
    pub fn add_patient_observer(&self, observer: Box<dyn TableObserver>) -> Result<ObserverHandle> {
        let remote = self.add(observer.tables(), Sink::Observer(observer), true)?;
        Ok(ObserverHandle::new(remote))
    }

    pub fn flush(&self) -> Result<()> {
        self.served_inbox()?;
        self.sources().for_each(|it| it.catch_up());
        let (done, wait) = crossbeam_channel::bounded(0);
        self.inbox.send_last(Command::Flush(done))?;
        self.inbox.wait_for_answer("flush", &wait).map(drop)
    }

    pub fn observed_tables(&self) -> Result<Vec<Table>> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        self.served_inbox()?.send(Command::ListTables(reply))?;
        let tables = self.inbox.wait_for_answer("observed_tables", &answer)?;
        tables.ok_or(Error::Closed)
    }

    pub fn shutdown(&self) {
        if self.served_inbox().is_err() {
            // Neither joining nor detaching is sound for a thread of another process.
            return std::mem::forget(self.thread.try_lock().and_then(|mut it| it.take()));
        }
        self.inbox.close();
        if !self.inbox.wait_until_drained() {
            return;
        }
        // The lock is held while joining, so that a second caller waits too.
        let mut thread = self.thread.lock();
        if let Some(Err(panic)) = thread.take().map(JoinHandle::join) {
            log::error!("the dispatcher panicked: {}", panic_message(&*panic));
        }
    }

    fn add(&self, tables: Vec<Table>, sink: Sink, is_patient: bool) -> Result<Remote> {
        let mut listener = Listener::new(tables, sink, &self.served_inbox()?.listeners);
        listener.is_patient = is_patient;
        let remote = Remote {
            registration: Arc::clone(&listener.registration),
            inbox: Arc::clone(&self.inbox),
        };
        self.sources().for_each(|it| it.note_listener());
        self.inbox.send(Command::Add(Box::new(listener)))?;
        Ok(remote)
    }

    fn sources(&self) -> impl Iterator<Item = Arc<dyn Source>> {
        let sources: Vec<_> = self
            .sources
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .collect();
        sources.into_iter()
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.shutdown();
    }
}

/// The state of the dispatcher thread.
struct Actor {
    inbox: Arc<Inbox>,
    registry: Registry,
    views: Views,
}

impl Actor {
    fn run(mut self) {
        self.inbox.claim_for_this_thread();
        let mut router = Router::default();
        let mut deliveries = Vec::new();
        while let Some(work) = self.inbox.next() {
            match work {
                Work::Command(command) => self.obey(command),
                Work::Commit(changes) => {
                    router.route(&self.registry, changes, &mut deliveries);
                    for (key, note) in deliveries.drain(..) {
                        self.deliver(key, note);
                    }
                }
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Add(listener) => {
                self.views.check(&listener);
                let is_observer = matches!(listener.sink, Sink::Observer(_));
                let init = is_observer.then(|| ChangeNotification::init(&listener.tables));
                let key = self.registry.add(listener);
                if let Some(init) = init {
                    self.deliver(key, init);
                }
            }
            Command::Remove(registration, _done) => self.remove(&registration),
            Command::Retune(registration, tables) => self.registry.retune(&registration, tables),
            Command::Views(database, views) => {
                let listeners = self.registry.listeners.iter().map(|(_, it)| &**it);
                self.views.update(database, views, listeners);
            }
            Command::ListTables(reply) => drop(reply.send(self.registry.observed_tables())),
            Command::Flush(_) => {}
        }
    }

    fn deliver(&mut self, key: usize, note: ChangeNotification) {
        let limits = &self.inbox.limits;
        let listener = &mut self.registry.listeners[key];
        if listener.registration.is_removed() {
            return;
        }
        match &mut listener.sink {
            Sink::Mailbox(mailbox) => {
                if mailbox.deliver(note, limits) == Delivery::BeganMerging {
                    log::warn!("{listener} is too far behind: its notifications are being merged");
                }
            }
            Sink::Observer(observer) => {
                let started = Instant::now();
                let outcome = catch_unwind(AssertUnwindSafe(|| observer.on_change(&note)));
                let elapsed = started.elapsed();
                if let Err(panic) = outcome {
                    let message = panic_message(&*panic);
                    log::error!("{listener} panicked and was removed: {message}");
                    let registration = Arc::clone(&listener.registration);
                    self.remove(&registration);
                } else if elapsed >= limits.slow_observer {
                    log::warn!("{listener} is slow: it held up the dispatcher for {elapsed:.1?}");
                }
            }
        }
    }

    fn remove(&mut self, registration: &Arc<Registration>) {
        if let Some(listener) = self.registry.remove(registration) {
            discard(listener);
        }
    }
}

impl Drop for Actor {
    /// This also runs if the thread unwinds, so that nobody waits for it in vain.
    fn drop(&mut self) {
        self.inbox.close();
        while self.inbox.next().is_some() {}
        self.registry.listeners.drain().for_each(discard);
        self.inbox.mark_drained();
    }
}

/// Dropping an observer runs the program's code, which may panic.
fn discard(listener: Box<Listener>) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(listener))) {
        log::error!("an observer panicked on drop: {}", panic_message(&*panic));
    }
}
