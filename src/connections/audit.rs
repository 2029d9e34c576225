//! Notices when a closure learns of the schema other than by running a statement.
//!
//! A closure can compile a statement and never run it, or swallow the error of one that does not
//! compile. SQLite traces neither, so they are inferred from three signs: a statement is asked for and
//! none starts, a call has failed, or the authorizer is asked more often than the statements that ran
//! can explain. A call such as `table_exists` gives no sign at all, so a closure that takes hold of
//! the connection itself is assumed to have made one.

use std::collections::HashMap;
use std::ffi::c_int;

use parking_lot::Mutex;
use rusqlite::Connection;

use crate::sqlite::{Db, RawHandle, Statement, StatementId};

/// Past this many statements, the audit forgets how often each was recompiled.
const MAX_STATEMENTS: usize = 1000;

#[derive(Default)]
pub(crate) struct Audit(Mutex<State>);

#[derive(Default)]
struct State {
    /// `None` outside an audited closure.
    findings: Option<Findings>,
    /// As of each statement's last start, for those that SQLite has compiled again.
    recompiles: HashMap<StatementId, c_int>,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// A statement was asked for, and none has started since.
    awaits_start: bool,
    has_gap: bool,
    /// How often the authorizer was asked.
    requests: usize,
    /// The statements that were compiled and then ran, and how often each was compiled.
    compiled: HashMap<String, usize>,
}

impl Audit {
    pub fn begin(&self) {
        self.0.lock().findings = Some(Findings::default());
    }

    pub fn end(&self, conn: &mut Connection) -> Findings {
        let mut findings = self.0.lock().findings.take().unwrap_or_default();
        findings.has_gap |= findings.awaits_start;
        findings.has_gap |= RawHandle::of(conn).with(Db::last_call_was_rejected);
        findings
    }

    /// How often the authorizer is asked while a statement is compiled, if it compiles.
    pub fn count_requests(&self, conn: &Connection, sql: &str) -> Option<usize> {
        self.begin();
        let compiles = conn.prepare(sql).is_ok();
        let findings = self.0.lock().findings.take()?;
        compiles.then_some(findings.requests)
    }

    pub(super) fn reset(&self) {
        self.0.lock().findings = None;
    }

    pub(super) fn note_escape(&self) {
        if let Some(findings) = &mut self.0.lock().findings {
            findings.has_gap = true;
        }
    }

    pub(super) fn note_statement(&self) {
        if let Some(findings) = &mut self.0.lock().findings {
            findings.has_gap |= std::mem::replace(&mut findings.awaits_start, true);
        }
    }

    pub(super) fn note_request(&self, db: &Db) {
        if let Some(findings) = &mut self.0.lock().findings {
            findings.requests += 1;
            findings.has_gap |= db.last_call_was_rejected();
        }
    }

    pub(super) fn note_start(&self, statement: Statement<'_>) {
        let state = &mut *self.0.lock();
        let (is_new, recompiles) = (!statement.has_run(), statement.recompiles());
        let before = state.recompiles.remove(&statement.id()).filter(|_| !is_new);
        if recompiles > 0 && state.recompiles.len() >= MAX_STATEMENTS {
            state.recompiles.clear();
        }
        (state.recompiles).extend((recompiles > 0).then_some((statement.id(), recompiles)));

        let Some(findings) = &mut state.findings else {
            return;
        };
        findings.awaits_start = false;
        findings.has_gap |= Db::of(statement, Db::last_call_was_rejected);
        let again = usize::try_from(recompiles - before.unwrap_or(0)).unwrap_or(0);
        let times = usize::from(is_new) + again;
        if times > 0 && findings.compiled.len() < MAX_STATEMENTS {
            let sql = statement.sql().lossy().into_owned();
            *findings.compiled.entry(sql).or_default() += times;
        }
    }
}

impl Findings {
    /// Whether the closure did nothing but run its statements. `requests_of` tells how often the
    /// authorizer is asked for one of them.
    pub fn are_clean(&self, requests_of: impl Fn(&str) -> Option<usize>) -> bool {
        let each = self.compiled.iter();
        let expected = each.map(|(sql, times)| Some(requests_of(sql)? * times));
        !self.has_gap && expected.sum::<Option<usize>>() == Some(self.requests)
    }
}
