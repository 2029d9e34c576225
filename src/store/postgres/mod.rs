//! The PostgreSQL back end.

mod builder;
mod connection;
mod conninfo;
mod events;
mod link;
mod notify_thread;
mod numbering;
mod operations;
mod pg_dump;
mod placement;
mod runtime;
mod server;
mod session_lock;
mod tls;
mod tracking;
mod transaction;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use postgres::Client;

pub use builder::PostgresBuilder;
use link::Link;
pub(super) use operations::PostgresOperations;

use super::backend::{Access, Backend, CatchUp, Driver, Exclusive, sealed};
use super::operations::Operations;
use super::tracker::Lift;
use super::{Backoff, PoolInfo, Store, StoreTransaction, time};
use crate::connections::Pool;
use crate::dispatch::{Blocker, Entered};
use crate::error::{Error, Result};
use crate::watcher::Watcher;
use connection::Connection;
use notify_thread::NotifyThread;
use runtime::off_runtime;
use server::Server;
use session_lock::SessionLocks;
use tracking::Occasion;

const SURVEY_INTERVAL: Duration = Duration::from_secs(1);

/// A pool of connections to PostgreSQL, as a home for the journal, jobs and delivery. Clones share
/// it. See [the guide](crate::guide::postgres).
///
/// ```no_run
/// let postgres = rowwatch::store::Postgres::connect("postgres://app@localhost/shop")?;
/// let store = rowwatch::store::Store::open(&postgres)?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Postgres(Arc<Shared>);

struct Shared {
    /// Started by the first reader that waits.
    notify_thread: Mutex<Option<NotifyThread>>,
    pool: Pool<Connection>,
    locks: SessionLocks,
    replaced: AtomicU64,
    /// When the tracked tables were last found to need no mending.
    surveyed_at: Mutex<Option<Instant>>,
    server: Arc<Server>,
    settings: PostgresBuilder,
    watcher: Watcher,
}

impl Postgres {
    /// [Connects](PostgresBuilder::connect) with the default settings.
    pub fn connect(url: &str) -> Result<Self> {
        Self::builder().connect(url)
    }

    /// Chooses settings before connecting.
    pub fn builder() -> PostgresBuilder {
        PostgresBuilder::default()
    }
}

impl Backend for Postgres {}

impl sealed::Sealed for Postgres {
    fn store(&self) -> Store {
        Store::on(Arc::<Shared>::clone(&self.0))
    }
}

impl Driver for Shared {
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut StoreTransaction<'_>) -> bool,
    ) -> Result<()> {
        self.with_connection(access, |slot, deadline| {
            let connection = self.revive(slot, deadline, |it| it.begin(access))?;
            let is_done = work(&mut StoreTransaction::new(connection.link()));
            // A transaction that is left open is rolled back as its connection goes back.
            match is_done && access == Access::Write {
                true => connection.commit(),
                false => Ok(()),
            }
        })
    }

    fn catch_up(&self, how: CatchUp) -> Result<()> {
        let access = match how {
            CatchUp::ForAppend => Access::Aside,
            CatchUp::All | CatchUp::OnePart => Access::Read,
        };
        self.with_connection(access, |slot, deadline| {
            self.revive(slot, deadline, |it| it.catch_up(how)).map(drop)
        })
    }

    fn mend_placement(&self) -> Result<()> {
        let renaming = self.call(Access::Read, placement::renaming)?;
        let mend = |client: &mut Client| {
            Ok(client.batch_execute(&(renaming.clone() + "SELECT rowwatch_resume_ids()"))?)
        };
        match self.call(Access::Write, mend) {
            Err(error) if error.is_refused_write() && !renaming.is_empty() => Err(Error::invalid(
                "store",
                "its schema has been renamed: run `rowwatch migrate` as its owner",
            )),
            Err(Error::ReadOnly) => Ok(()),
            other => other,
        }
    }

    /// A role may be allowed to read or append, and not to touch the tracked tables.
    fn follow_schema(&self) -> Result<()> {
        match self.mend(Occasion::Passing) {
            Err(error) if error.is_refused_write() => {
                log::debug!("cannot mend the tracked tables: {error}")
            }
            Err(error) => log::warn!("cannot mend the tracked tables: {error}"),
            Ok(()) => {}
        }
        *self.surveyed_at.lock() = Some(Instant::now());
        Ok(())
    }

    /// Nothing announces a change to the schema, and looking for one is not cheap.
    fn is_behind_schema(&self) -> Result<bool> {
        if self
            .surveyed_at
            .lock()
            .is_some_and(|at| at.elapsed() < self.settings.poll_interval.max(SURVEY_INTERVAL))
        {
            return Ok(false);
        }
        let is_behind = !self
            .call(Access::Read, |it| tracking::due(it, Occasion::Passing))?
            .is_empty();
        *self.surveyed_at.lock() = (!is_behind).then(Instant::now);
        Ok(is_behind)
    }

    fn lift_triggers(&self) -> Result<Lift> {
        self.call(Access::Write, |it| tracking::set_lifted(it, true))?;
        Ok(Lift::default())
    }

    fn put_triggers_back(&self, _: &Lift) -> Result<()> {
        self.call(Access::Write, |it| tracking::set_lifted(it, false))?;
        self.mend(Occasion::Request)
    }

    fn operations(&self) -> &'static dyn Operations {
        &PostgresOperations
    }

    fn watcher(&self) -> &Watcher {
        &self.watcher
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn listen(&self) -> Result<()> {
        let mut notify_thread = self.notify_thread.lock();
        if notify_thread.is_none() {
            *notify_thread = Some(NotifyThread::start(
                Arc::clone(&self.server),
                self.watcher.clone(),
                self.settings.poll_interval,
            )?);
        }
        Ok(())
    }

    fn apart(self: Arc<Self>) -> Arc<dyn Driver> {
        let settings = self.settings.clone().max_connections(1);
        Arc::new(Self::new(
            Arc::clone(&self.server),
            settings,
            self.watcher.clone(),
        ))
    }

    fn exclusive(self: Arc<Self>, name: &str) -> Box<dyn Exclusive> {
        self.locks.named(&self.server, name)
    }

    fn pool(&self) -> PoolInfo {
        PoolInfo {
            replaced: self.replaced.load(Ordering::Relaxed),
            max_lifetime: Some(self.settings.max_lifetime),
            health_check_after: Some(self.settings.health_check_after),
            ..PoolInfo::new(self.pool.usage(), Some(self.settings.acquire_timeout))
        }
    }

    fn back_up(
        &self,
        to: &Path,
        progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
    ) -> Result<()> {
        pg_dump::run(&self.server, to, progress)
    }
}

impl Shared {
    fn new(server: Arc<Server>, settings: PostgresBuilder, watcher: Watcher) -> Self {
        Self {
            notify_thread: None.into(),
            pool: Pool::new(settings.max_connections, "a connection"),
            locks: SessionLocks::default(),
            replaced: 0.into(),
            surveyed_at: None.into(),
            server,
            settings,
            watcher,
        }
    }

    fn with_connection(
        &self,
        access: Access,
        work: impl FnOnce(&mut Option<Connection>, Instant) -> Result<()>,
    ) -> Result<()> {
        let deadline = time::deadline(self.settings.acquire_timeout);
        let address = std::ptr::from_ref(self).addr();
        let _entered = match access {
            Access::Aside => return work(&mut None, deadline),
            Access::Write if self.settings.is_read_only => return Err(Error::ReadOnly),
            Access::Write => Entered::write(address)?,
            Access::Read => Entered::read(address)?,
        };
        work(
            &mut self.pool.lease(deadline, Blocker::Read(address))?.held,
            deadline,
        )
    }

    /// Runs `work` in a transaction of its own.
    fn call<T: Send>(
        &self,
        access: Access,
        work: impl Fn(&mut Client) -> Result<T> + Sync,
    ) -> Result<T> {
        let mut outcome = Err(Error::Closed);
        self.transact(access, &mut |tx| {
            outcome = tx
                .postgres()
                .and_then(|client| off_runtime(|| work(client)));
            outcome.is_ok()
        })?;
        outcome
    }

    /// Goes on after a table that cannot be mended, and gives the first error.
    fn mend(&self, occasion: Occasion) -> Result<()> {
        let places = self.call(Access::Read, |it| tracking::due(it, occasion))?;
        let outcomes = places
            .iter()
            .map(|place| self.call(Access::Write, |it| tracking::mend(it, place, occasion)));
        Vec::from_iter(outcomes).into_iter().collect()
    }

    /// Gives a connection on which `first` has succeeded. That may be repeated, until the server is back.
    fn revive<'a>(
        &self,
        slot: &'a mut Option<Connection>,
        deadline: Instant,
        first: impl Fn(&mut Connection) -> Result<()>,
    ) -> Result<&'a mut Connection> {
        let (lifetime, idle) = (self.settings.max_lifetime, self.settings.health_check_after);
        if slot.take_if(|it| !it.is_fit(lifetime, idle)).is_some() {
            self.replaced.fetch_add(1, Ordering::Relaxed);
        }
        let mut failures = 0;
        loop {
            let was_open = slot.is_some();
            let error = match slot.take().map_or_else(|| self.server.connect(), Ok) {
                Err(error) => error,
                Ok(mut connection) => match first(&mut connection) {
                    Ok(()) => return Ok(slot.insert(connection)),
                    Err(error) => {
                        *slot = connection.recover().then_some(connection);
                        error
                    }
                },
            };
            if was_open && slot.is_none() {
                log::info!("replacing a connection to PostgreSQL: {error}");
                self.replaced.fetch_add(1, Ordering::Relaxed);
                continue;
            }
            failures += 1;
            let pause = Backoff::for_outages().pause(failures);
            if !error.is_transient() || Instant::now() + pause >= deadline {
                return Err(error);
            }
            log::debug!("will try PostgreSQL again: {error}");
            std::thread::sleep(pause);
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} on {:?}",
            self.server.database(),
            self.server.info.get("host").unwrap_or_default()
        )
    }
}
