//! The seam between the store and a database: transactions, wake-ups and locks.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::operations::Operations;
use super::tracker::Lift;
use super::{PoolInfo, Store, StoreTransaction};
use crate::error::Result;
use crate::watcher::Watcher;

/// Where a store can live: a [`Database`](crate::Database), a `Postgres`, or an open [`Store`].
pub trait Backend: sealed::Sealed {}

pub(super) mod sealed {
    pub trait Sealed {
        /// The tables may not exist yet.
        fn store(&self) -> super::Store;
    }
}

impl Backend for Store {}

impl sealed::Sealed for Store {
    fn store(&self) -> Store {
        self.clone()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    /// One snapshot.
    Read,
    /// Each statement sees every earlier commit.
    Write,
    /// A read that does not wait for the pool, whose connections may all be waiting for the caller.
    Aside,
}

/// How much of what tracked tables have staged is to be numbered, and for whom.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CatchUp {
    /// Everything, unless an open transaction has appended.
    All,
    /// The same, but of a backlog only the first part, and it is no error if that fails.
    OnePart,
    /// Everything, from inside a transaction whose turn it is to append.
    ForAppend,
}

pub(super) trait Driver: fmt::Debug + Send + Sync {
    /// Calls `work` once the transaction has begun, and commits if it gives `true`.
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut StoreTransaction<'_>) -> bool,
    ) -> Result<()>;

    fn operations(&self) -> &'static dyn Operations;

    fn watcher(&self) -> &Watcher;

    /// Whether a statement's time is spent waiting for another process.
    fn is_remote(&self) -> bool {
        false
    }

    /// Makes sure that other processes' commits reach the watcher.
    fn listen(&self) -> Result<()> {
        Ok(())
    }

    /// Gives their numbers to the changes of tracked tables that have been committed without.
    fn catch_up(&self, _how: CatchUp) -> Result<()> {
        Ok(())
    }

    /// Mends what moving the store, or renaming its schema, has broken.
    fn mend_placement(&self) -> Result<()> {
        Ok(())
    }

    fn follow_schema(&self) -> Result<()>;

    /// Makes way for a migration, and marks each table so that nobody mends it meanwhile.
    fn lift_triggers(&self) -> Result<Lift>;

    /// Ends a migration, and mends whatever can be mended.
    fn put_triggers_back(&self, lift: &Lift) -> Result<()>;

    /// Whether `follow_schema` would write.
    fn is_behind_schema(&self) -> Result<bool>;

    /// Lets the next write use the space that the write-ahead log has already.
    fn reuse_log(&self) -> Result<()> {
        Ok(())
    }

    /// The same database, through a connection that nobody else uses.
    fn apart(self: Arc<Self>) -> Arc<dyn Driver>;

    fn exclusive(self: Arc<Self>, name: &str) -> Box<dyn Exclusive>;

    fn pool(&self) -> PoolInfo;

    /// Writes a verified copy to an empty file, reporting the bytes that are done and their total.
    fn back_up(
        &self,
        to: &Path,
        progress: &mut dyn FnMut(u64, Option<u64>) -> Result<()>,
    ) -> Result<()>;

    /// Whether replacing this file would destroy the database.
    fn owns(&self, _file: &Path) -> bool {
        false
    }
}

/// A name that one holder has at a time, in any process. No timer is involved: it is let go when
/// it is dropped or its process dies.
pub(crate) trait Exclusive: Send {
    /// Takes the name or confirms that it is still ours, and gives `false` if another has it.
    fn hold(&mut self) -> Result<bool>;
}
