//! Runs transactions on the writer and the readers.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rusqlite::Connection;

use super::Transaction;
use super::breather::{Admission, Breather, Urgency};
use super::connector::Connector;
use super::files::Files;
use super::nesting::{self, Entered};
use super::outside::{Outside, ValueSink};
use super::pool::{Lease, Pool};
use super::reader::Reader;
use super::settings::Settings;
use super::tap::Tap;
use super::upkeep::Keeper;
use super::writer::Writer;
use crate::change::Name;
use crate::error::{Error, Result};
use crate::watcher::Watcher;

/// How long a reader waits for the writer's connection, to run a checkpoint on it.
const CHECKPOINT_PATIENCE: Duration = Duration::from_millis(100);

pub(crate) struct Connections {
    /// These two are closed before the writer, which alone can fold the WAL into the file.
    readers: Pool<Reader>,
    /// `None` for a database in memory, which nobody else can write.
    outside: Option<Arc<Outside>>,
    writer: Mutex<Writer>,
    /// Only in memory, where a reader would get `SQLITE_LOCKED` beside the writer.
    turns: RwLock<()>,
    breather: Arc<Breather>,
    files: Arc<Files>,
    keeper: Keeper,
    connector: Connector,
}

/// A thread's turn with the writer.
struct Turn<'a> {
    writer: MutexGuard<'a, Writer>,
    _turn: Option<RwLockWriteGuard<'a, ()>>,
    _entered: Entered,
}

/// A reader inside its transaction.
pub(crate) struct Snapshot<'a> {
    lease: Lease<'a, Reader>,
    _admission: Admission<'a>,
    _turn: Option<RwLockReadGuard<'a, ()>>,
    _entered: Entered,
}

impl Connections {
    pub(super) fn open(path: &Path, settings: Settings, watcher: &Watcher) -> Result<Self> {
        let (connector, conn) = Connector::new(path, settings)?;
        let breather = Arc::default();
        let writer = Writer::new(conn, &connector.settings, watcher, &breather)?;
        connector.prepare_to_write(&writer.conn)?;
        let files = Arc::new(Files::of(&writer.conn)?);
        let mut connections = Self {
            readers: Pool::new(connector.settings.max_readers, "a reader"),
            outside: None,
            writer: Mutex::new(writer),
            turns: RwLock::new(()),
            breather,
            files,
            keeper: Keeper::new(),
            connector,
        };
        // Shows a bad file or a bad set-up now, rather than at the first read.
        connections.snapshot(Urgency::Foreground)?;
        if connections.files.paths().next().is_some() {
            let (lookout, files) = (connections.connector.open_lookout()?, &connections.files);
            let outside = Arc::new(Outside::new(lookout, files, &watcher.dispatcher.inbox)?);
            connections
                .writer
                .get_mut()
                .keep_accounts(&outside, files)?;
            connections.outside = Some(outside);
        }
        Ok(connections)
    }

    pub(super) fn outside(&self) -> Option<&Arc<Outside>> {
        self.outside.as_ref()
    }

    /// The databases whose changed rows can be read from a WAL.
    pub fn logged_databases(&self) -> Vec<Name> {
        let Some(outside) = &self.outside else {
            return Vec::new();
        };
        let ledger = outside.ledger.lock();
        let files = self.files.databases().zip(&ledger.accounts);
        files
            .filter(|it| it.1.position.is_some())
            .map(|it| it.0.into())
            .collect()
    }

    /// The sink gets each commit that a later read could fail to see. Someone listens already.
    pub fn add_value_sink(&self, sink: Weak<dyn ValueSink>) {
        self.outside.iter().for_each(|it| it.add_sink(sink.clone()));
    }

    pub fn settings(&self) -> &Settings {
        &self.connector.settings
    }

    pub fn files(&self) -> &Files {
        &self.files
    }

    pub fn is_in_transaction(&self) -> bool {
        nesting::is_entered(self.address())
    }

    pub fn write<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.turn()?.writer.write(&self.keeper, work)
    }

    pub fn write_without_transaction<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.turn()?
            .writer
            .write_without_transaction(|conn| work(conn))
    }

    pub fn migrate<T, E: From<Error>>(
        &self,
        watcher: &Watcher,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.turn()?.writer.migrate(watcher, work)
    }

    pub fn snapshot(&self, urgency: Urgency) -> Result<Snapshot<'_>> {
        let _entered = Entered::new(self.address(), "read")?;
        self.files.check()?;
        let deadline = self.deadline();
        let _turn = match (self.connector.in_memory, deadline) {
            (false, _) => None,
            (true, None) => Some(self.turns.read()),
            (true, Some(at)) => {
                Some((self.turns.try_read_until(at)).ok_or(Error::timeout("a reader"))?)
            }
        };
        let mut lease = self.readers.lease(deadline)?;
        let reader = match lease.held.take() {
            Some(reader) => reader,
            None => Reader::new(self.connector.open_reader()?, self.settings())?,
        };
        let reader = lease.held.insert(reader);
        let _admission = self.breather.admit(urgency, || {
            if let Some(writer) = self.writer.try_lock_for(CHECKPOINT_PATIENCE) {
                writer.checkpoint();
            }
        });
        reader.begin()?;
        Ok(Snapshot {
            lease,
            _admission,
            _turn,
            _entered,
        })
    }

    fn turn(&self) -> Result<Turn<'_>> {
        let _entered = Entered::new(self.address(), "write")?;
        if self.connector.settings.read_only {
            return Err(Error::ReadOnly);
        }
        let deadline = self.deadline();
        let timeout = || Error::timeout("the writer");
        let writer = match deadline {
            Some(at) => self.writer.try_lock_until(at).ok_or_else(timeout)?,
            None => self.writer.lock(),
        };
        let _turn = match (self.connector.in_memory, deadline) {
            (false, _) => None,
            (true, None) => Some(self.turns.write()),
            (true, Some(at)) => Some(self.turns.try_write_until(at).ok_or_else(timeout)?),
        };
        if let Err(replaced) = self.files.check() {
            // Listeners hear of it before the caller does.
            self.outside.as_deref().map(Outside::look);
            return Err(replaced);
        }
        Ok(Turn {
            writer,
            _turn,
            _entered,
        })
    }

    fn deadline(&self) -> Option<Instant> {
        let timeout = self.connector.settings.acquire_timeout?;
        Instant::now().checked_add(timeout)
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

#[cfg(feature = "narrowing")]
impl Connections {
    /// Gives the sinks the commits whose origin is known. It is `false` if a log cannot be read.
    pub fn read_commits(&self) -> bool {
        self.outside
            .iter()
            .all(|it| it.look() != super::outside::Look::Failed)
    }

    /// Gives the sinks every commit so far, or is `false`.
    pub fn read_heard_commits(&self) -> bool {
        self.outside.iter().all(|it| it.look_at_all())
    }
}

#[cfg(feature = "store")]
impl Connections {
    /// Runs `upkeep` now if it is due, and from now on in each write that finds or makes a new
    /// schema.
    pub fn keep_up_with_schema(&self, upkeep: super::Upkeep) -> Result<()> {
        match self.is_upkeep_due(upkeep)? {
            true => self.write(|_| Ok(())),
            false => Ok(()),
        }
    }

    /// Whether the next write will run `upkeep`.
    pub fn is_upkeep_due(&self, upkeep: super::Upkeep) -> Result<bool> {
        if self.connector.settings.read_only {
            return Ok(false);
        }
        self.keeper.upkeep.get_or_init(|| upkeep);
        let mut snapshot = self.snapshot(Urgency::Foreground)?;
        let version = snapshot.schema_versions()[0];
        let is_due = version != self.keeper.kept() && (upkeep.is_due)(snapshot.conn())?;
        if !is_due {
            self.keeper.mark_kept(version);
        }
        Ok(is_due)
    }

    pub fn reader_usage(&self) -> (super::Usage, Option<std::time::Duration>) {
        (
            self.readers.usage(),
            self.connector.settings.acquire_timeout,
        )
    }
}

impl Snapshot<'_> {
    /// Runs the program's code.
    pub fn lend<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> T) -> T {
        let Reader { conn, loan, .. } = self.reader();
        loan.during(|| work(&Transaction(conn)))
    }

    pub fn tap(&mut self) -> Arc<Tap> {
        Arc::clone(&self.reader().tap)
    }

    pub fn conn(&mut self) -> &mut Connection {
        &mut self.reader().conn
    }

    /// Equal for two snapshots only if they have the same schemas.
    pub fn schema_versions(&mut self) -> &[i64] {
        &self.reader().schema_versions
    }

    fn reader(&mut self) -> &mut Reader {
        (self.lease.held.as_mut()).expect("a snapshot is made only from an open reader")
    }
}
