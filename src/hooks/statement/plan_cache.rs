//! The plans of writes, which statements that differ only in their values share.

use std::collections::HashMap;
use std::rc::Rc;

use super::plan::WritePlan;
use super::reports::Reports;
use super::verb::Conflict;

const MAX_PLANS: usize = 512;

#[derive(Default)]
pub(super) struct PlanCache {
    plans: HashMap<Key, Rc<WritePlan>>,
    /// The entry that was found last, which spares a loop the hashing.
    recent: Option<(Key, Rc<WritePlan>)>,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    writes: Box<[u8]>,
    calls: u64,
    conflict: Conflict,
}

impl Key {
    fn of(reports: &Reports, conflict: Conflict) -> Self {
        let (writes, calls) = reports.key();
        Self {
            writes: writes.into(),
            calls,
            conflict,
        }
    }
}

impl PlanCache {
    pub fn find(&mut self, reports: &Reports, conflict: Conflict) -> Option<Rc<WritePlan>> {
        if let Some((key, plan)) = &self.recent
            && (key.conflict, (&*key.writes, key.calls)) == (conflict, reports.key())
        {
            return Some(Rc::clone(plan));
        }
        let key = Key::of(reports, conflict);
        let plan = Rc::clone(self.plans.get(&key)?);
        self.recent = Some((key, Rc::clone(&plan)));
        Some(plan)
    }

    /// The reports must be those of exactly one statement.
    pub fn find_or_add(&mut self, reports: &Reports, conflict: Conflict) -> Option<Rc<WritePlan>> {
        if let Some(plan) = self.find(reports, conflict) {
            return Some(plan);
        }
        let plan = Some(WritePlan::new(reports, conflict)).filter(|it| !it.writes.is_empty());
        let plan = Rc::new(plan?);
        if self.plans.len() >= MAX_PLANS {
            self.plans.clear();
        }
        self.plans
            .insert(Key::of(reports, conflict), Rc::clone(&plan));
        Some(plan)
    }
}
