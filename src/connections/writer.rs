//! The one connection that writes, and what happens around each use of it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, Authorization};

use super::Transaction;
use super::foreign_keys::{Suspension, Unprotected};
use super::gate::SnapshotGate;
use super::settings::Settings;
use super::transaction::{RollbackGuard, run};
use super::upkeep::SchemaUpkeep;
use super::user_code::UserCode;
use crate::change::Table;
use crate::error::{Error, Result};
use crate::follow::{Follower, LocalWriter};
use crate::hooks::{ChainedHooks, Fate, clear_hooks, without_commits};
use crate::watcher::Watcher;

pub(super) struct Writer {
    /// It holds the follower, whose connection must close before this one.
    local: LocalWriter,
    gate: Arc<SnapshotGate>,
    /// The program may have set `wal_autocheckpoint` since it was last read.
    threshold_is_stale: Arc<AtomicBool>,
    user_code: UserCode,
    hooks: Box<dyn Fn() -> ChainedHooks + Send>,
    unprotected: Unprotected,
    conn: Connection,
}

impl Writer {
    /// The connection has been through the set-up steps. `follow` is called once it is watched.
    pub fn new(
        mut conn: Connection,
        settings: &Settings,
        watcher: &Watcher,
        gate: &Arc<SnapshotGate>,
        follow: impl FnOnce(&Connection) -> Result<Arc<Follower>>,
    ) -> Result<(Self, Arc<Follower>)> {
        // This refuses a connection that a set-up step has given to another watcher.
        watcher.watch(&mut conn)?;
        let (user_code, unprotected) = (UserCode::default(), Unprotected::default());
        let threshold_is_stale = Arc::new(AtomicBool::new(true));
        let noted = (unprotected.clone(), Arc::clone(&threshold_is_stale));
        let hooks = user_code.hooks(&mut conn, settings, move |request| {
            noted.0.note(request);
            if let AuthAction::Pragma { pragma_name, .. } = request.action {
                let is_threshold = pragma_name.eq_ignore_ascii_case("wal_autocheckpoint");
                noted.1.fetch_or(is_threshold, Ordering::Relaxed);
            }
            Authorization::Allow
        })?;
        watcher.watch_with(&mut conn, hooks())?;
        let follower = follow(&conn)?;
        let writer = Self {
            local: LocalWriter::new(&follower)?,
            gate: Arc::clone(gate),
            threshold_is_stale,
            user_code,
            hooks,
            unprotected,
            conn,
        };
        Ok((writer, follower))
    }

    pub fn write<T, E: From<Error>>(
        &mut self,
        upkeep: &SchemaUpkeep,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let conn = &self.conn;
        self.local.prepare(conn);
        run(conn, "BEGIN IMMEDIATE").map_err(Error::from)?;
        let mut write = self.local.begin(conn);
        let guard = RollbackGuard(conn);
        let kept = upkeep.keep_up(conn, upkeep.kept());
        self.unprotected.forget();
        let work = || self.user_code.run(|| work(&Transaction(conn, None)));
        let value = match without_commits(conn, work) {
            (outcome, Fate::Intact) => outcome?,
            // The closure has passed on the cause.
            (Err(error), Fate::RolledBack) => return Err(error),
            _ => return Err(Error::RolledBack.into()),
        };
        self.unprotected.check(conn)?;
        let kept = upkeep.keep_up(conn, kept);

        if self.threshold_is_stale.swap(false, Ordering::Relaxed) {
            write.read_threshold(conn).map_err(Error::from)?;
        }
        // A commit that fails is rolled back before the follower looks again.
        let commit = move || run(guard.0, "COMMIT").map(|()| drop(guard));
        write.commit(conn, commit).map_err(Error::from)?;
        upkeep.mark_kept(kept);
        self.gate.request(self.local.after_write());
        Ok(value)
    }

    pub fn write_without_transaction<T, E: From<Error>>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let conn = &mut self.conn;
        self.local.prepare(conn);
        let write = self.local.begin(conn);
        let outcome = catch_unwind(AssertUnwindSafe(|| self.user_code.run(|| work(conn))));
        let was_left_open = !conn.is_autocommit();
        drop(RollbackGuard(conn));
        self.threshold_is_stale.store(true, Ordering::Relaxed);
        write.end_after_any_commits(conn);
        self.gate.request(self.local.after_write());

        let outcome = outcome.unwrap_or_else(|panic| resume_unwind(panic));
        if was_left_open && outcome.is_ok() {
            let problem = "it left a transaction open, which was rolled back";
            return Err(Error::invalid("closure", problem).into());
        }
        outcome
    }

    pub fn migrate<T, E: From<Error>>(
        &mut self,
        watcher: &Watcher,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let before = progress(&self.conn)?;
        let suspension = Suspension::begin(&self.conn)?;
        let outcome = catch_unwind(AssertUnwindSafe(|| self.write_without_transaction(work)));
        let restored = [self.restore_hooks(watcher), suspension.end(&self.conn)];
        let value = outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        restored.into_iter().collect::<Result<()>>()?;
        if progress(&self.conn)? != before {
            suspension.check(&self.conn)?;
        }
        Ok(value)
    }

    /// With the connection itself in hand, a closure may have displaced our hooks.
    fn restore_hooks(&mut self, watcher: &Watcher) -> Result<()> {
        if watcher.dispatcher.inbox.is_closed() {
            return Err(Error::Closed);
        }
        let were_in_place = clear_hooks(&mut self.conn);
        watcher.watch_with(&mut self.conn, (self.hooks)())?;
        if !matches!(were_in_place, Ok(true)) {
            watcher.invalidate(Table::all())?;
            watcher.invalidate("sqlite_schema")?;
        }
        were_in_place.map(drop)
    }

    /// Closing would otherwise copy a log that was deleted over newer pages, and delete its successor.
    pub fn leave_files_alone(&self) {
        let _ = (self.conn).set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
    }

    /// Copies each log into its file, as far as the open snapshots allow.
    pub fn checkpoint(&self) {
        self.local.checkpoint(&self.conn);
    }
}

/// Stays the same for as long as the connection changes neither a row nor the schema of `main`.
fn progress(conn: &Connection) -> Result<(u64, i64)> {
    let version = conn.pragma_query_value(None, "schema_version", |row| row.get(0))?;
    Ok((conn.total_changes(), version))
}
