//! A database's one writer and its pool of readers, and the transactions that run on them.

mod address;
mod audit;
mod connector;
mod foreign_keys;
mod gate;
mod obstacles;
mod pool;
mod reader;
mod reader_handle;
mod settings;
mod statistics;
mod transaction;
mod upkeep;
mod user_code;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rusqlite::Connection;

pub(crate) use audit::{Audit, Findings};
pub(crate) use gate::Urgency;
pub(crate) use pool::Pool;
#[cfg(feature = "postgres")]
pub(crate) use pool::Pooled;
pub(crate) use reader_handle::{ReaderHandle, Recording};
pub use settings::Durability;
pub(crate) use settings::{Settings, Step};
pub use transaction::Transaction;
#[cfg(feature = "store")]
pub(crate) use {pool::Usage, upkeep::Upkeep};

use self::address::Address;
use self::connector::Connector;
use self::gate::{Admission, SnapshotGate};
use self::pool::Lease;
use self::reader::Reader;
use self::statistics::Statistics;
use self::upkeep::SchemaUpkeep;
use self::writer::Writer;
use crate::dispatch::{Blocker, Entered, blocked_by, is_entered};
use crate::error::{Error, Result};
use crate::follow::Follower;
use crate::sqlite::DatabaseFiles;
use crate::watcher::Watcher;

/// How long a reader waits for the writer's connection, to run a checkpoint on it.
const CHECKPOINT_PATIENCE: Duration = Duration::from_millis(100);

const DEFAULT_READERS: usize = 8;

/// A century stands for no timeout.
const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(crate) struct Connections {
    /// These two are closed before the writer, which alone can fold the WAL into the file.
    readers: Pool<Reader>,
    follower: Arc<Follower>,
    writer: Mutex<Writer>,
    /// Readers and the writer take turns in memory, where a reader would get `SQLITE_LOCKED`.
    turns: RwLock<()>,
    gate: Arc<SnapshotGate>,
    upkeep: SchemaUpkeep,
    /// No file had been replaced at this time.
    files_checked: Mutex<Instant>,
    connector: Connector,
    /// A read-only database opens this as it is dropped, so that it closes last.
    closing: Option<Mutex<Connection>>,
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
    pub fn open(path: &Path, settings: Settings, watcher: &Watcher) -> Result<Self> {
        let file = Address::new(path).file();
        Self::connect(path, &file, settings, watcher).map_err(|it| obstacles::explain(it, &file))
    }

    fn connect(path: &Path, file: &Path, settings: Settings, watcher: &Watcher) -> Result<Self> {
        let (connector, conn) = Connector::new(path, settings)?;
        let gate = Arc::default();
        let follow = |conn: &Connection| {
            connector.prepare_to_write(conn)?;
            let files = DatabaseFiles::of(conn)?.opened_as(file);
            let conn = files.paths().next().map(|_| connector.open_for_follower());
            Follower::new(conn.transpose()?, files, &watcher.dispatcher.inbox).map(Arc::new)
        };
        let (writer, follower) = Writer::new(conn, &connector.settings, watcher, &gate, follow)?;
        let connections = Self {
            readers: Pool::new(
                connector.settings.max_readers.unwrap_or(DEFAULT_READERS),
                "a reader",
            ),
            follower,
            writer: Mutex::new(writer),
            turns: RwLock::new(()),
            gate,
            upkeep: SchemaUpkeep::new(),
            files_checked: Mutex::new(Instant::now()),
            closing: None,
            connector,
        };
        // This shows a bad file or a bad set-up now, rather than at the first read.
        connections.snapshot(Urgency::Foreground)?;
        Ok(connections)
    }

    pub fn follower(&self) -> &Arc<Follower> {
        &self.follower
    }

    pub fn settings(&self) -> &Settings {
        &self.connector.settings
    }

    pub fn files(&self) -> &DatabaseFiles {
        self.follower.files()
    }

    /// It does nothing if the program has chosen the number of readers.
    pub fn allow_another_reader(&self) {
        if self.settings().max_readers.is_none() {
            self.readers.grow();
        }
    }

    pub fn is_in_transaction(&self) -> bool {
        is_entered(self.address())
    }

    pub fn write<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.turn()?.writer.write(&self.upkeep, work)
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
        self.open_snapshot(urgency, true)
    }

    /// A snapshot for the work that a commit has caused. That commit was made to the files that are
    /// open, and the follower invalidates every table once it finds one of them replaced.
    pub fn snapshot_after_commit(&self) -> Result<Snapshot<'_>> {
        self.open_snapshot(Urgency::Background, self.follower.is_replaced())
    }

    /// A snapshot for work that was asked for at this time. One check of the files serves all that
    /// was waiting when it began.
    pub fn snapshot_asked_at(&self, asked: Instant) -> Result<Snapshot<'_>> {
        if *self.files_checked.lock() <= asked {
            let now = Instant::now();
            self.files().check()?;
            *self.files_checked.lock() = now;
        }
        self.snapshot_after_commit()
    }

    fn open_snapshot(&self, urgency: Urgency, checks_files: bool) -> Result<Snapshot<'_>> {
        let _entered = Entered::read(self.address())?;
        if checks_files {
            self.files().check()?;
        }
        let (deadline, by_write) = (self.deadline(), Blocker::Write(self.address()));
        let turn = || {
            acquire("a reader", by_write, deadline, |at| {
                self.turns.try_read_until(at)
            })
        };
        let _turn = self.connector.in_memory.then(turn).transpose()?;
        let mut lease = self
            .readers
            .lease(deadline, Blocker::Read(self.address()))?;
        let reader = match lease.held.take() {
            Some(reader) => reader,
            None => {
                // It would otherwise open whatever has taken the file's place.
                self.files().check()?;
                Reader::new(self.connector.open_reader()?, self.settings())?
            }
        };
        let reader = lease.held.insert(reader);
        let _admission = self.gate.admit(urgency, || {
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
        let _entered = Entered::write(self.address())?;
        if self.connector.settings.read_only {
            return Err(Error::ReadOnly);
        }
        let deadline = self.deadline();
        let (by_read, by_write) = (
            Blocker::Read(self.address()),
            Blocker::Write(self.address()),
        );
        let writer = acquire("the writer", by_write, deadline, |at| {
            self.writer.try_lock_until(at)
        })?;
        let turn = || {
            acquire("the writer", by_read, deadline, |at| {
                self.turns.try_write_until(at)
            })
        };
        let _turn = self.connector.in_memory.then(turn).transpose()?;
        if let Err(replaced) = self.files().check() {
            // Listeners hear of it before the caller does.
            self.follower.check_files();
            return Err(replaced);
        }
        Ok(Turn {
            writer,
            _turn,
            _entered,
        })
    }

    fn deadline(&self) -> Instant {
        let timeout = self.connector.settings.acquire_timeout;
        Instant::now() + timeout.map_or(FOR_EVER, |it| it.min(FOR_EVER))
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        if self.files().check().is_err() {
            return self.writer.get_mut().leave_files_alone();
        }
        // Our connections have kept other programs from folding their logs as they closed. A log
        // that was left behind before we came, and has no commit since, stays as it is.
        let is_ours_to_fold = |has_commits| has_commits || self.connector.was_idle;
        if self.settings().read_only && self.follower.logs_have_commits().any(is_ours_to_fold) {
            let explain = |error: &Error| log::debug!("cannot fold the WAL: {error}");
            self.closing = self
                .connector
                .open_for_closing()
                .inspect_err(explain)
                .ok()
                .map(Mutex::new);
        }
    }
}

/// Takes a lock, and says what it waits for if it has to wait.
fn acquire<T>(
    what: &'static str,
    blocker: Blocker,
    deadline: Instant,
    lock_until: impl Fn(Instant) -> Option<T>,
) -> Result<T> {
    let guard = lock_until(Instant::now()).or_else(|| blocked_by(blocker, || lock_until(deadline)));
    guard.ok_or(Error::timeout(what))
}

#[cfg(feature = "store")]
impl Connections {
    /// Runs `upkeep` now if it is due, and from now on in each write that finds or makes a new
    /// schema.
    pub fn keep_up_with_schema(&self, upkeep: Upkeep) -> Result<()> {
        match self.is_upkeep_due(upkeep)? {
            true => self.write(|_| Ok(())),
            false => Ok(()),
        }
    }

    /// Whether the next write will run `upkeep`.
    pub fn is_upkeep_due(&self, upkeep: Upkeep) -> Result<bool> {
        if self.connector.settings.read_only {
            return Ok(false);
        }
        self.upkeep.upkeep.get_or_init(|| upkeep);
        let mut snapshot = self.snapshot(Urgency::Foreground)?;
        let version = snapshot.schema_versions()[0];
        let is_due = version != self.upkeep.kept() && (upkeep.is_due)(snapshot.conn())?;
        if !is_due {
            self.upkeep.mark_kept(version);
        }
        Ok(is_due)
    }

    pub fn reader_usage(&self) -> (Usage, Option<Duration>) {
        (
            self.readers.usage(),
            self.connector.settings.acquire_timeout,
        )
    }
}

impl Snapshot<'_> {
    /// Runs the program's code.
    pub fn lend<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> T) -> T {
        let Reader {
            conn,
            user_code,
            audit,
            ..
        } = self.reader();
        user_code.run(|| work(&Transaction(conn, Some(audit))))
    }

    pub fn handle(&mut self) -> Arc<ReaderHandle> {
        Arc::clone(&self.reader().handle)
    }

    pub fn audit(&mut self) -> Arc<Audit> {
        Arc::clone(&self.reader().audit)
    }

    /// The reader plans with these. Each database but `temp` has its own.
    pub fn statistics(&mut self) -> &[Statistics] {
        &self.reader().statistics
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
