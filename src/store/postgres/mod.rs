//! The PostgreSQL back end.

mod builder;
mod connection;
mod link;
mod listener;
mod pg_dump;
mod runtime;
mod server;
mod session_lock;
mod tls;
mod tracking;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

pub use builder::PostgresBuilder;
pub(super) use link::Link;

use super::backend::{Access, Backend, Driver, Exclusive, sealed};
use super::transaction::Inner;
use super::{Backoff, PoolInfo, Store, StoreTransaction, time};
use crate::database::{Entered, Pool};
use crate::error::Result;
use crate::watcher::Watcher;
use connection::Connection;
use listener::Listener;
use server::Server;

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
    listener: Mutex<Option<Listener>>,
    pool: Pool<Connection>,
    replaced: AtomicU64,
    server: Arc<Server>,
    settings: PostgresBuilder,
    watcher: Watcher,
}

impl Postgres {
    /// Connects to a `postgres://` URL with the default settings.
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
        let deadline = time::deadline(self.settings.acquire_timeout);
        let mut run = |slot: &mut Option<Connection>| {
            let connection = self.begin(slot, access, deadline)?;
            let is_done = work(&mut StoreTransaction(Inner::Postgres(connection.link())));
            // A transaction that is left open is rolled back as its connection goes back.
            if is_done && access == Access::Write {
                connection.commit()
            } else {
                Ok(())
            }
        };
        if access == Access::Aside {
            return run(&mut None);
        }
        let call = if access == Access::Write {
            "write"
        } else {
            "read"
        };
        let _entered = Entered::new(std::ptr::from_ref(self).addr(), call)?;
        run(&mut self.pool.lease(Some(deadline))?.held)
    }

    fn watcher(&self) -> &Watcher {
        &self.watcher
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn listen(&self) -> Result<()> {
        let mut listener = self.listener.lock();
        if listener.is_none() {
            *listener = Some(Listener::start(
                Arc::clone(&self.server),
                self.watcher.clone(),
                self.settings.poll_interval,
            )?);
        }
        Ok(())
    }

    fn exclusive(self: Arc<Self>, name: &str) -> Box<dyn Exclusive> {
        Box::new(session_lock::SessionLock::new(
            Arc::clone(&self.server),
            name,
        ))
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
    /// Nothing has been done yet, so this much can be repeated until the server is back.
    fn begin<'a>(
        &self,
        slot: &'a mut Option<Connection>,
        access: Access,
        deadline: Instant,
    ) -> Result<&'a mut Connection> {
        if let Some(mut pooled) = slot.take() {
            let (lifetime, idle) = (self.settings.max_lifetime, self.settings.health_check_after);
            if pooled.is_fit(lifetime, idle) && pooled.begin(access).is_ok() {
                return Ok(slot.insert(pooled));
            }
            self.replaced.fetch_add(1, Ordering::Relaxed);
        }
        let mut failures = 0;
        loop {
            failures += 1;
            let pause = Backoff::for_outages().pause(failures);
            match self
                .server
                .connect()
                .and_then(|mut it| it.begin(access).map(|()| it))
            {
                Err(error) if error.is_transient() && Instant::now() + pause < deadline => {
                    std::thread::sleep(pause)
                }
                opened => return Ok(slot.insert(opened?)),
            }
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let config = &self.server.config;
        write!(
            f,
            "{:?} on {:?}",
            config.get_dbname().unwrap_or_default(),
            config.get_hosts()
        )
    }
}
