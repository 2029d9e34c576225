//! The one connection that writes, and what happens around each use of it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::Authorization;

use super::Transaction;
use super::accounts::Accounts;
use super::breather::Breather;
use super::checkpoints::Checkpoints;
use super::files::Files;
use super::foreign_keys::{Suspension, Unprotected};
use super::loan::Loan;
use super::outside::Outside;
use super::settings::Settings;
use super::transaction::{RollbackGuard, run};
use super::upkeep::Keeper;
use crate::error::{Error, Result};
use crate::hooks::{Fate, in_custody};
use crate::sqlite::WalFiles;
use crate::watcher::Watcher;

pub(super) struct Writer {
    /// `None` in memory, where nobody else writes and there is no log. It holds the lookout, which
    /// must close first.
    accounts: Option<Accounts>,
    checkpoints: Checkpoints,
    loan: Loan,
    unprotected: Unprotected,
    pub conn: Connection,
}

/// Closes the accounts, however a write ends.
struct Open<'a>(Option<&'a mut Accounts>);

impl Writer {
    /// The connection has been through the set-up steps.
    pub fn new(
        mut conn: Connection,
        settings: &Settings,
        watcher: &Watcher,
        breather: &Arc<Breather>,
    ) -> Result<Self> {
        // Refuses a connection that a set-up step has given to another watcher.
        watcher.watch(&mut conn)?;
        let (loan, unprotected) = (Loan::default(), Unprotected::default());
        let threshold_is_set = Arc::new(AtomicBool::new(false));
        let noted = (unprotected.clone(), Arc::clone(&threshold_is_set));
        let hooks = loan.hooks(&mut conn, settings, move |request| {
            noted.0.note(request);
            if Checkpoints::sets_threshold(request) {
                noted.1.store(true, Ordering::Relaxed);
            }
            Authorization::Allow
        })?;
        watcher.watch_with(&mut conn, hooks)?;
        let files = Files::of(&conn)?.paths().count();
        Ok(Self {
            accounts: None,
            checkpoints: Checkpoints::new(files, threshold_is_set, breather),
            loan,
            unprotected,
            conn,
        })
    }

    pub fn keep_accounts(&mut self, outside: &Arc<Outside>, files: &Files) -> Result<()> {
        self.accounts = Some(Accounts::new(outside, files.databases())?);
        Ok(())
    }

    pub fn write<T, E: From<Error>>(
        &mut self,
        keeper: &Keeper,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let conn = &self.conn;
        if let Some(accounts) = &mut self.accounts {
            // Most of this is better done before the write lock is taken.
            accounts.publish_outside_commits(conn);
            self.checkpoints.before_write(conn, accounts);
        }
        run(conn, "BEGIN IMMEDIATE").map_err(Error::from)?;
        let mut open = Open::new(&mut self.accounts, conn);
        let _guard = RollbackGuard(conn);
        let kept = keeper.keep_up(conn, keeper.kept());
        self.unprotected.forget();
        let work = || self.loan.during(|| work(&Transaction(conn)));
        let value = match in_custody(conn, work) {
            (outcome, Fate::Intact) => outcome?,
            // The closure has passed on the cause.
            (Err(error), Fate::RolledBack) => return Err(error),
            _ => return Err(Error::RolledBack.into()),
        };
        self.unprotected.check(conn)?;
        let kept = keeper.keep_up(conn, kept);

        open.0.iter_mut().for_each(|it| it.prepare_to_commit(conn));
        (self.checkpoints).commit(conn, open.0.as_deref(), || Ok(run(conn, "COMMIT")?))?;
        keeper.mark_kept(kept);
        open.0.iter_mut().for_each(|it| it.claim_commit(conn));
        drop(open);
        self.accounts
            .iter()
            .for_each(|it| self.checkpoints.after_write(it));
        Ok(value)
    }

    pub fn write_without_transaction<T, E: From<Error>>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some(accounts) = &mut self.accounts {
            accounts.publish_outside_commits(&self.conn);
            self.checkpoints.before_write(&self.conn, accounts);
        }
        let mut open = Open::new(&mut self.accounts, &self.conn);
        let conn = &mut self.conn;
        let outcome = catch_unwind(AssertUnwindSafe(|| self.loan.during(|| work(conn))));
        let was_left_open = !conn.is_autocommit();
        drop(RollbackGuard(conn));
        self.checkpoints
            .may_have_changed
            .store(true, Ordering::Relaxed);
        if let Some(accounts) = &mut open.0 {
            accounts.prepare_to_commit(conn);
            accounts.claim_loan(conn);
        }
        drop(open);
        self.accounts
            .iter()
            .for_each(|it| self.checkpoints.after_write(it));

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
        suspension.end(&self.conn)?;
        let value = outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        // With the connection itself in hand, the closure may have displaced our hooks.
        watcher.watch(&mut self.conn)?;
        if progress(&self.conn)? != before {
            suspension.check(&self.conn)?;
        }
        Ok(value)
    }

    /// Copies each log into its file, as far as the open snapshots allow.
    pub fn checkpoint(&self) {
        let Some(accounts) = &self.accounts else {
            return;
        };
        accounts.outside.look();
        for file in accounts.files.iter().filter(|it| it.head.is_some()) {
            WalFiles::new(&self.conn, &file.c_name).checkpoint();
        }
    }
}

impl<'a> Open<'a> {
    fn new(accounts: &'a mut Option<Accounts>, conn: &Connection) -> Self {
        accounts.iter_mut().for_each(|it| it.open(conn));
        Self(accounts.as_mut())
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|it| it.close());
    }
}

/// Stays the same for as long as the connection changes neither a row nor the schema of `main`.
fn progress(conn: &Connection) -> Result<(u64, i64)> {
    let version = conn.pragma_query_value(None, "schema_version", |row| row.get(0))?;
    Ok((conn.total_changes(), version))
}
