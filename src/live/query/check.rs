//! Spares a query its run after a change to the schema that does not concern it.

use std::sync::Arc;

use super::{Query, Shared};
use crate::connections::Urgency;
use crate::error::Result;
use crate::live::definitions::Namespace;
use crate::live::member::Member;

impl Query {
    /// Called by a worker that has taken the query from the queue. If this is `true`, the worker is
    /// done with it.
    pub(super) fn is_current_after_check(&self, shared: &Shared) -> bool {
        let mut state = self.state.lock();
        let commits = state.members.iter().filter_map(|it| it.schema_commit);
        let Some(commit) = commits.max() else {
            return false;
        };
        drop(state);
        // The run will report whatever has kept the schema from being read.
        let now = definitions_since(shared, commit).ok();
        let commits_seen = now.as_ref().map_or(0, |it| it.1);

        state = self.state.lock();
        for member in &mut state.members {
            member.check_schema(now.as_ref().map(|it| &*it.0), commits_seen);
        }
        // It may have been cancelled meanwhile, and then it has no job.
        if state.job.is_none() || state.members.iter().any(Member::must_run) {
            return false;
        }
        // To a flush, a value that is known to be current is as good as a new one.
        state.deliveries += u64::from(!state.is_stale());
        self.end_turn(state);
        true
    }
}

fn definitions_since(shared: &Shared, commit: u64) -> Result<(Arc<Namespace>, u64)> {
    if let Some(known) = shared.definitions.since(commit) {
        return Ok(known);
    }
    let (commits_seen, _) = shared.inbox().load();
    let snapshot = &mut shared.connections.snapshot(Urgency::Background)?;
    Ok((shared.definitions).read_since(commit, snapshot, commits_seen)?)
}
