//! Finds the plan of a statement that is about to run, compiling it again only as a last resort.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ffi::c_int;
use std::hash::{BuildHasherDefault, Hasher};
use std::rc::Rc;

use super::plan::{SchemaPlan, WritePlan};
use super::plan_cache::PlanCache;
use super::reports::Reports;
use super::verb::{Conflict, Verb, verb};
use crate::sqlite::{Db, OwnSql, Statement, StatementId};

/// What running a statement can do.
#[derive(Clone)]
pub(crate) enum Action {
    Write(Rc<WritePlan>),
    /// A write that SQLite has restarted. It is planned at its end, when SQL may run again.
    Unplanned,
    Define(Rc<SchemaPlan>),
    /// A write or a definition whose plan could not be had.
    Unknown,
    /// A statement that needs no plan, because its text tells all.
    Other(Verb),
}

impl From<Verb> for Action {
    /// Gives as much of the action as the text alone tells.
    fn from(verb: Verb) -> Self {
        match verb {
            Verb::Write(_) => Self::Unplanned,
            Verb::Define { .. } | Verb::Analyze => Self::Unknown,
            other => Self::Other(other),
        }
    }
}

/// Whether a statement was compiled since it last ran, and so perhaps against a newer schema.
#[derive(PartialEq)]
pub(crate) enum Compiled {
    Earlier,
    JustNow,
}

struct Planned {
    action: Action,
    recompiles: c_int,
}

pub(crate) struct Planner {
    reports: Rc<RefCell<Reports>>,
    /// Cached statements are not authorized again, so their plans are kept.
    known: HashMap<StatementId, Planned, BuildHasherDefault<AddressHasher>>,
    prune_at: usize,
    shared: PlanCache,
    /// Writes that were compiled before the last definition, and had not run by then.
    predate_definition: HashSet<StatementId>,
    warned: bool,
}

impl Planner {
    pub fn new(reports: Rc<RefCell<Reports>>) -> Self {
        Self {
            reports,
            known: HashMap::default(),
            prune_at: 0,
            shared: PlanCache::default(),
            predate_definition: HashSet::new(),
            warned: false,
        }
    }

    pub fn action(&mut self, db: &OwnSql, statement: Statement<'_>) -> (Action, Compiled) {
        let recompiles = statement.recompiles();
        // A new statement at the address of a finalized one has not run yet.
        let known = self
            .known
            .get(&statement.id())
            .filter(|_| statement.has_run());
        let was_recompiled = match known {
            Some(known) if known.recompiles == recompiles => {
                return (known.action.clone(), Compiled::Earlier);
            }
            Some(_) => true,
            None => false,
        };

        let action = match verb(statement.sql().bytes()) {
            Verb::Write(conflict) => self.plan_write(db, statement, conflict, was_recompiled),
            verb @ (Verb::Define { .. } | Verb::Analyze) if self.compile_again(db, statement) => {
                self.plan_definition(&verb)
            }
            other => other.into(),
        };
        self.forget_reports();
        self.remember(db, statement, &action);
        (action, Compiled::JustNow)
    }

    /// The action of a statement that SQLite recompiled and restarted, and which has already
    /// begun to act: a definition would not compile again now.
    pub fn action_after_restart(&mut self, statement: Statement<'_>) -> Action {
        let action = match verb(statement.sql().bytes()) {
            verb @ (Verb::Define { .. } | Verb::Analyze) => self.plan_definition(&verb),
            other => other.into(),
        };
        self.forget_reports();
        self.known.remove(&statement.id());
        action
    }

    pub fn forget(&mut self, statement: StatementId) {
        self.known.remove(&statement);
    }

    pub fn note_definition(&mut self, db: &Db) {
        let is_planned = |it: &Statement<'_>| it.has_run() && self.known.contains_key(&it.id());
        let unplanned = db.statements().filter(|it| it.writes() && !is_planned(it));
        self.predate_definition = unplanned.map(Statement::id).collect();
    }

    /// The functions that a statement calls in its text, its triggers and its views.
    pub fn functions(&mut self, db: &OwnSql, statement: Statement<'_>) -> Option<Vec<String>> {
        let is_known = self.compile_again(db, statement);
        is_known.then(|| std::mem::take(&mut self.reports.borrow_mut().functions))
    }

    #[inline]
    pub fn note_query(&self) {
        self.reports.borrow_mut().forget_query();
    }

    pub fn forget_reports(&self) {
        self.reports.borrow_mut().clear();
    }

    fn plan_write(
        &mut self,
        db: &OwnSql,
        statement: Statement<'_>,
        conflict: Conflict,
        was_recompiled: bool,
    ) -> Action {
        {
            let reports = self.reports.borrow();
            let is_ours = || !statement.has_run() && reports.follows(db.predecessor(statement));
            if reports.is_of_one_statement() && (was_recompiled || is_ours()) {
                // The reports may also be those of a statement that was dropped unrun, so
                // they only serve to recognise a plan.
                if let Some(plan) = self.shared.find(&reports, conflict) {
                    return Action::Write(plan);
                }
                self.predate_definition.remove(&statement.id());
            }
        }
        if !self.compile_again(db, statement) {
            return Action::Unknown;
        }
        let plan = self.shared.find_or_add(&self.reports.borrow(), conflict);
        match plan {
            Some(plan) if !self.may_have_other_target(db, statement, &plan) => Action::Write(plan),
            _ => Action::Unknown,
        }
    }

    /// A new table can take over a name from another database. SQLite lets older statements keep
    /// their target then, so compiling the text again would find the wrong one.
    fn may_have_other_target(
        &self,
        db: &OwnSql,
        statement: Statement<'_>,
        plan: &WritePlan,
    ) -> bool {
        let target = &plan.writes[0].table;
        let has_namesake = |database: String| {
            let exists = || db.has_table(&database, target.table());
            database != target.database() && exists().unwrap_or(true)
        };
        self.predate_definition.contains(&statement.id())
            && statement.recompiles() == 0
            && db.databases().any(has_namesake)
    }

    /// The reports must be those of this statement alone.
    fn plan_definition(&self, verb: &Verb) -> Action {
        Action::Define(Rc::new(SchemaPlan::new(&self.reports.borrow(), verb)))
    }

    /// Compiles the statement's text, so that the reports are its own and no others.
    fn compile_again(&mut self, db: &OwnSql, statement: Statement<'_>) -> bool {
        self.forget_reports();
        self.reports.borrow_mut().was_called = false;
        self.reports.borrow_mut().is_exact = true;
        let compiled = db.compile(statement.sql());
        self.reports.borrow_mut().is_exact = false;
        if !compiled {
            return false;
        }
        // Some statements need no authorization, but a SELECT always does.
        let was_called = || self.reports.borrow().was_called;
        let is_ours = was_called() || (db.compile(c"SELECT 1".into()) && was_called());
        if !is_ours && !std::mem::replace(&mut self.warned, true) {
            log::warn!(
                "a watched connection's authorizer was replaced, so each write invalidates every \
                 table: pass the authorizer to `Watcher::watch_with` instead"
            );
        }
        is_ours
    }

    fn remember(&mut self, db: &OwnSql, statement: Statement<'_>, action: &Action) {
        if matches!(action, Action::Unknown) {
            self.known.remove(&statement.id());
            return;
        }
        // SQLite does not say when a statement is finalized.
        if self.known.len() >= self.prune_at {
            let live: HashSet<StatementId> = db.statements().map(Statement::id).collect();
            self.known.retain(|id, _| live.contains(id));
            self.prune_at = 2 * live.len() + 64;
        }
        let (action, recompiles) = (action.clone(), statement.recompiles());
        self.known
            .insert(statement.id(), Planned { action, recompiles });
    }
}

/// Addresses come from the allocator, not from users, so one multiplication will do.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, address: usize) {
        self.0 = (self.0 ^ address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }
}
