//! The plan of each statement, for as long as the schemas stay the same.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::Result;

use super::catalog::Catalog;
use super::keys::Keys;
use super::plan::Plan;
use crate::follow::Follower;
use crate::live::layout::Layout;
use crate::live::reading::Reading;
use crate::live::reads::MAX_CACHED_STATEMENTS;
use crate::live::sieve::{ReadStatement, Run};
use crate::live::statement_reads::StatementReads;

#[derive(Default)]
pub(super) struct Plans(Mutex<Option<Arc<OfSchemas>>>);

struct OfSchemas {
    layouts: Arc<[Layout]>,
    catalog: Catalog,
    /// By the address of what a statement reads, which the entry keeps from being used again.
    plans: Mutex<HashMap<usize, Arc<Planned>>>,
}

type Planned = (Arc<StatementReads>, Plan);

impl Plans {
    /// Splits what a run has read into its keys and the rest.
    pub fn narrow(&self, run: &Run<'_>, follower: &Follower) -> Result<(Keys, Reading)> {
        let (current, mut keys, mut rest) = (
            self.current(run, follower)?,
            Keys::default(),
            Reading::default(),
        );
        for statement in run.statements {
            let (_, plan) = &*current.plan(statement, run);
            plan.narrow(statement, run, &current.catalog, &mut keys, &mut rest);
        }
        keys.finish();
        Ok((keys, rest))
    }

    fn current(&self, run: &Run<'_>, follower: &Follower) -> Result<Arc<OfSchemas>> {
        let last = self.0.lock().clone();
        if let Some(last) = last.filter(|it| Arc::ptr_eq(&it.layouts, run.layouts)) {
            return Ok(last);
        }
        let new = Arc::new(OfSchemas {
            layouts: Arc::clone(run.layouts),
            catalog: Catalog::read(
                run.conn,
                Arc::clone(run.layouts),
                follower.logged_databases(),
            )?,
            plans: Mutex::default(),
        });
        Ok(Arc::clone(self.0.lock().insert(new)))
    }
}

impl OfSchemas {
    fn plan(&self, statement: &ReadStatement, run: &Run<'_>) -> Arc<Planned> {
        let (sql, reads) = (&statement.sql, &statement.reads);
        let address = Arc::as_ptr(reads).addr();
        if let Some(known) = self.plans.lock().get(&address) {
            return Arc::clone(known);
        }
        let plan = Plan::of(sql, run, &self.catalog);
        let mut plans = self.plans.lock();
        if plans.len() >= MAX_CACHED_STATEMENTS {
            plans.clear();
        }
        Arc::clone(
            plans
                .entry(address)
                .or_insert(Arc::new((Arc::clone(reads), plan))),
        )
    }
}
