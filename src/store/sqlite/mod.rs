//! The SQLite back end, on a [`Database`].

mod backup;
mod catalog;
mod clashes;
mod events;
mod format_1_triggers;
mod image;
mod lifting;
mod link;
mod lock_file;
mod operations;
mod records;
mod savepoint;
mod shape;
mod snapshot;
mod survey;
mod tracking;
mod transaction;
mod triggers;

use std::path::Path;
use std::sync::Arc;

use link::Sqlite;
pub(super) use operations::SqliteOperations;
use savepoint::in_savepoint;

use super::backend::{Access, Backend, Driver, Exclusive, sealed};
use super::operations::Operations;
use super::tracker::Lift;
use super::{PoolInfo, Store, StoreTransaction};
use crate::database::Database;
use crate::error::{Error, Result};
use crate::watcher::Watcher;

impl Backend for Database {}

impl sealed::Sealed for Database {
    fn store(&self) -> Store {
        Store::on(Arc::new(self.clone()))
    }
}

impl Driver for Database {
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut StoreTransaction<'_>) -> bool,
    ) -> Result<()> {
        // `None` is the closure's own failure, which its caller has kept.
        let work = |tx: &crate::Transaction<'_>| {
            let is_done = work(&mut StoreTransaction::new(Sqlite(tx)));
            if is_done { Ok(()) } else { Err(None) }
        };
        let outcome: Result<(), Option<Error>> = match access {
            Access::Read | Access::Aside => self.read(work),
            Access::Write => self.write(work),
        };
        outcome.or_else(|error| error.map_or(Ok(()), Err))
    }

    fn operations(&self) -> &'static dyn Operations {
        &SqliteOperations
    }

    fn watcher(&self) -> &Watcher {
        self.watcher()
    }

    fn follow_schema(&self) -> Result<()> {
        self.connections().keep_up_with_schema(tracking::UPKEEP)
    }

    fn lift_triggers(&self) -> Result<Lift> {
        lifting::lift(self)
    }

    fn put_triggers_back(&self, lift: &Lift) -> Result<()> {
        lifting::put_back(self, lift)
    }

    fn is_behind_schema(&self) -> Result<bool> {
        self.connections().is_upkeep_due(tracking::UPKEEP)
    }

    fn reuse_log(&self) -> Result<()> {
        self.write_without_transaction(|conn| {
            Ok(conn.query_row("PRAGMA wal_checkpoint(RESTART)", [], |_| Ok(()))?)
        })
    }

    /// Another connection would only wait for the same write lock.
    fn apart(self: Arc<Self>) -> Arc<dyn Driver> {
        self
    }

    fn exclusive(self: Arc<Self>, name: &str) -> Box<dyn Exclusive> {
        lock_file::exclusive(&self, name)
    }

    fn pool(&self) -> PoolInfo {
        let (usage, timeout) = self.connections().reader_usage();
        PoolInfo::new(usage, timeout)
    }

    fn back_up(
        &self,
        to: &Path,
        progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
    ) -> Result<()> {
        self.read(|tx| backup::copy(tx, to, progress))
    }

    fn owns(&self, file: &Path) -> bool {
        self.connections().files().has_part(file)
    }
}
