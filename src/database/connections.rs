//! Runs transactions on the writer and the readers.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rusqlite::Connection;
use rusqlite::hooks::Authorization;

use super::Transaction;
use super::connector::Connector;
use super::files::Files;
use super::foreign_keys::{Suspension, Unprotected};
use super::loan::Loan;
use super::nesting::{self, Entered};
use super::outside::{Look, Outside};
use super::pool::{Lease, Pool};
use super::reader::Reader;
use super::settings::Settings;
use super::tap::Tap;
use super::transaction::{RollbackGuard, run};
use super::upkeep::Keeper;
use crate::capture::{Fate, in_custody};
use crate::error::{Error, Result};
use crate::watcher::Watcher;

pub(crate) struct Connections {
    /// Closed before the writer, which alone can fold the WAL into the file.
    readers: Pool<Reader>,
    writer: Mutex<Connection>,
    loan: Loan,
    unprotected: Unprotected,
    /// Only in memory, where a reader would get `SQLITE_LOCKED` beside the writer.
    turns: RwLock<()>,
    /// Taken after `writer`, except by those who only try for that.
    outside: Mutex<Outside>,
    files: Files,
    keeper: Keeper,
    connector: Connector,
}

struct Writer<'a> {
    conn: MutexGuard<'a, Connection>,
    _turn: Option<RwLockWriteGuard<'a, ()>>,
    _entered: Entered,
}

/// A reader inside its transaction.
pub(crate) struct Snapshot<'a> {
    lease: Lease<'a, Reader>,
    _turn: Option<RwLockReadGuard<'a, ()>>,
    _entered: Entered,
}

impl Connections {
    pub(super) fn open(path: &Path, settings: Settings, watcher: &Watcher) -> Result<Self> {
        let (connector, mut writer) = Connector::new(path, settings)?;
        // Refuses a connection that a set-up step has given to another watcher.
        watcher.watch(&mut writer)?;
        let loan = Loan::default();
        let unprotected = Unprotected::default();
        let noted = unprotected.clone();
        let hooks = loan.hooks(&mut writer, &connector.settings, move |request| {
            noted.note(request);
            Authorization::Allow
        })?;
        watcher.watch_with(&mut writer, hooks)?;
        connector.prepare_to_write(&writer)?;
        let files = Files::of(&writer)?;
        let connections = Self {
            readers: Pool::new(connector.settings.max_readers, "a reader"),
            keeper: Keeper::new(),
            outside: Mutex::new(Outside::new(&writer, &files, watcher)),
            writer: Mutex::new(writer),
            loan,
            unprotected,
            turns: RwLock::new(()),
            files,
            connector,
        };
        // Shows a bad file or a bad set-up now, rather than at the first read.
        connections.snapshot()?;
        Ok(connections)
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
        let writer = self.writer()?;
        let _guard = RollbackGuard(&writer.conn);
        run(&writer.conn, "BEGIN IMMEDIATE").map_err(Error::from)?;
        // Under the write lock, so that outside commits are heard before this one, and even while
        // the writer is never free.
        self.look_before_writing(&writer.conn)?;
        let kept = self.keeper.keep_up(&writer.conn, self.keeper.kept());
        self.unprotected.forget();
        let work = || self.loan.during(|| work(&Transaction(&writer.conn)));
        let value = match in_custody(&writer.conn, work) {
            (outcome, Fate::Intact) => outcome?,
            // The closure has passed on the cause.
            (Err(error), Fate::RolledBack) => return Err(error),
            _ => return Err(Error::RolledBack.into()),
        };
        self.unprotected.check(&writer.conn)?;
        let kept = self.keeper.keep_up(&writer.conn, kept);
        let edits = self.outside.lock().edits(&writer.conn);
        run(&writer.conn, "COMMIT").map_err(Error::from)?;
        self.outside.lock().adopt(edits);
        self.keeper.mark_kept(kept);
        Ok(value)
    }

    pub fn write_without_transaction<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let writer = self.writer()?;
        let guard = RollbackGuard(&writer.conn);
        self.look_before_writing(guard.0)?;
        let outcome = self.loan.during(|| work(guard.0));
        self.take_back(guard.0, outcome)
    }

    pub fn migrate<T, E: From<Error>>(
        &self,
        watcher: &Watcher,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut writer = self.writer()?;
        self.look_before_writing(&writer.conn)?;
        let suspension = Suspension::begin(&mut writer.conn)?;
        let before = progress(suspension.conn)?;
        let outcome = self.loan.during(|| work(suspension.conn));
        let value = self.take_back(suspension.conn, outcome)?;
        // With the connection itself in hand, the closure may have displaced our hooks.
        watcher.watch(suspension.conn)?;
        if progress(suspension.conn)? != before {
            suspension.check()?;
        }
        Ok(value)
    }

    /// Ends a loan of the writer outside a transaction.
    fn take_back<T, E: From<Error>>(
        &self,
        writer: &Connection,
        outcome: Result<T, E>,
    ) -> Result<T, E> {
        let was_left_open = !writer.is_autocommit();
        drop(RollbackGuard(writer));
        let mut outside = self.outside.lock();
        let edits = outside.edits(writer);
        // No lock has kept others out, so the edits may be theirs.
        if outside.look(writer, None) == Look::Unchanged {
            outside.adopt(edits);
        }
        if was_left_open && outcome.is_ok() {
            let problem = "it left a transaction open, which was rolled back";
            return Err(Error::invalid("closure", problem).into());
        }
        outcome
    }

    pub fn snapshot(&self) -> Result<Snapshot<'_>> {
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
        lease.held.insert(reader).begin()?;
        Ok(Snapshot {
            lease,
            _turn,
            _entered,
        })
    }

    /// Publishes outside commits. It leaves that to a write that is under way, and never waits
    /// for one.
    pub(super) fn look_outside(&self) -> Look {
        let mut outside = self.outside.lock();
        let Some(writer) = self.writer.try_lock() else {
            return Look::Written;
        };
        let was_written = std::mem::take(&mut outside.was_written);
        match outside.look(&writer, self.files.check().as_ref().err()) {
            Look::Unchanged if was_written => Look::Written,
            look => look,
        }
    }

    fn look_before_writing(&self, writer: &Connection) -> Result<()> {
        let intact = self.files.check();
        self.outside.lock().look(writer, intact.as_ref().err());
        intact
    }

    fn writer(&self) -> Result<Writer<'_>> {
        let _entered = Entered::new(self.address(), "write")?;
        if self.connector.settings.read_only {
            return Err(Error::ReadOnly);
        }
        let deadline = self.deadline();
        let timeout = || Error::timeout("the writer");
        let conn = match deadline {
            Some(at) => self.writer.try_lock_until(at).ok_or_else(timeout)?,
            None => self.writer.lock(),
        };
        let _turn = match (self.connector.in_memory, deadline) {
            (false, _) => None,
            (true, None) => Some(self.turns.write()),
            (true, Some(at)) => Some(self.turns.try_write_until(at).ok_or_else(timeout)?),
        };
        Ok(Writer {
            conn,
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

/// Stays the same for as long as the connection changes neither a row nor the schema of `main`.
fn progress(conn: &Connection) -> Result<(u64, i64)> {
    let version = conn.pragma_query_value(None, "schema_version", |row| row.get(0))?;
    Ok((conn.total_changes(), version))
}

#[cfg(feature = "store")]
impl Connections {
    /// Runs `upkeep` now if it is due, and from now on in each write that finds or makes a new
    /// schema.
    pub fn keep_up_with_schema(&self, upkeep: super::Upkeep) -> Result<()> {
        if self.connector.settings.read_only {
            return Ok(());
        }
        self.keeper.upkeep.get_or_init(|| upkeep);
        let mut snapshot = self.snapshot()?;
        let version = snapshot.schema_versions()[0];
        if version == self.keeper.kept() || !(upkeep.is_due)(snapshot.conn())? {
            self.keeper.mark_kept(version);
            return Ok(());
        }
        drop(snapshot);
        self.write(|_| Ok(()))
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
