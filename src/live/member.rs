//! What one closure of a live query has read, and whether a commit has made its value stale.

use std::sync::LazyLock;

use super::cause::Cause;
use super::definitions::{Basis, Namespace};
use super::dependency::WhyWhole;
use super::interests::{Interests, Missed};
use super::reading::Reading;
use crate::change::{ChangeSet, Table};
use crate::dispatch::ObserverHandle;

// Every run needs these, and every query keeps the first, so their names are shared.
static SCHEMA: LazyLock<Table> = LazyLock::new(|| Table::new("sqlite_schema"));
static EVERY_TABLE: LazyLock<Vec<Table>> = LazyLock::new(|| Interests::everything().tables());

/// Where a query's interests come from.
pub(super) enum Tracking {
    Automatic,
    Fixed(Vec<Table>),
    /// The job's lookup adds to these.
    LookedUp(Vec<Table>),
}

impl Tracking {
    /// The tables that the program has named once and for all.
    pub fn tables(&self) -> &[Table] {
        match self {
            Self::Automatic => &[],
            Self::Fixed(tables) | Self::LookedUp(tables) => tables,
        }
    }
}

#[derive(Default)]
pub(super) struct Member {
    pub observer: Option<ObserverHandle>,
    /// What the last run has read. The sieve holds its keys.
    pub reading: Reading,
    /// What a notification is compared with. After its keys have changed this has their tables too,
    /// for the notifications of commits that were sifted against the old keys.
    interests: Interests,
    /// The first reason to run that has come since the last run began.
    stale: Option<Cause>,
    /// The last commit that has changed the schema, until that is known not to concern it.
    pub schema_commit: Option<u64>,
    /// `None` if any change to the schema concerns it.
    basis: Option<Basis>,
    /// A notification has made it stale, and the same commit may have touched its keys.
    was_notified: bool,
    /// The commits that are heard while a run's interests are still unknown.
    missed: Option<Missed>,
    /// The commits up to this number were readable when the last run began.
    commits_seen: u64,
    /// The number of the last run whose reading was adopted.
    pub last_run: u64,
    /// An error cannot be cloned, so a member that had one runs whenever its group does.
    pub has_value: bool,
}

impl Member {
    pub fn mark_stale(&mut self, cause: Cause) {
        self.stale.get_or_insert(cause);
    }

    pub fn is_stale(&self) -> bool {
        self.stale.is_some() || self.schema_commit.is_some()
    }

    /// Whether it has a reason to run that no check can take away.
    pub fn must_run(&self) -> bool {
        self.stale.is_some()
    }

    /// Judges the changes to the schema by definitions that include the commits up to `commits_seen`.
    pub fn check_schema(&mut self, now: Option<&Namespace>, commits_seen: u64) {
        let holds = |(basis, now): (&Basis, _)| basis.holds_in(now);
        match self.schema_commit {
            None => {}
            Some(_) if !self.basis.as_ref().zip(now).is_some_and(holds) => {
                self.was_notified = true;
                self.mark_stale(commit_to_schema());
            }
            Some(commit) => self.schema_commit = (commit > commits_seen).then_some(commit),
        }
    }

    pub fn may_be_woken_twice(&self) -> bool {
        self.was_notified && !self.reading.keyed.is_empty()
    }

    /// This must come before the snapshot, so that each commit is either in it or heard.
    pub fn begin_run(&mut self, commits_seen: u64) -> Option<Cause> {
        (self.commits_seen, self.was_notified) = (commits_seen, false);
        self.listen_to(EVERY_TABLE.clone());
        self.missed = Some(Missed::default());
        let of_schema = self.schema_commit.take().map(|_| commit_to_schema());
        self.stale.take().or(of_schema)
    }

    pub fn hear(&mut self, changes: &ChangeSet) {
        if changes
            .number
            .is_some_and(|it| it.get() <= self.commits_seen)
        {
            return;
        }
        if let Some(missed) = &mut self.missed {
            missed.add(changes);
        } else if self.stale.is_none() {
            self.stale = self.interests.touched_by(changes).map(commit_to);
            self.was_notified = self.stale.is_some();
        }
        if changes.names().any(|it| it.is_schema()) {
            match changes.number.filter(|_| !changes.is_announced) {
                Some(number) => self.schema_commit = self.schema_commit.max(Some(number.get())),
                None => {
                    self.was_notified = true;
                    self.mark_stale(commit_to_schema());
                }
            }
        }
    }

    /// Completes what a run has read, and tells whether the sieve must be given other keys.
    pub fn prepare(&mut self, reading: &mut Reading, failed: bool, tracking: &Tracking) -> bool {
        // The cause may lie outside the database, and then the next commit to anything that the
        // query was to read is the time to try again.
        if failed && matches!(tracking, Tracking::Automatic) {
            let mut interests = reading.without_keys();
            interests.extend(&self.reading.without_keys());
            if interests.are_only_schema() {
                interests = Interests::everything();
            }
            *reading = Reading::whole(&interests, WhyWhole::Failed);
        }
        let has_other_keys =
            reading.has_new_keys || reading.keyed.is_empty() != self.reading.keyed.is_empty();
        self.interests = match has_other_keys {
            true => reading.without_keys(),
            false => reading.interests.clone(),
        };
        has_other_keys
    }

    /// Listens to what a run has read, and judges the commits that were heard meanwhile.
    pub fn adopt(&mut self, reading: Reading, basis: Option<Basis>, tracking: &Tracking) {
        self.basis = basis.filter(|_| !reading.interests.include_schema());
        let missed = self.missed.take().unwrap_or_default();
        if let Some(cause) = self.interests.touched_during(&missed).map(commit_to) {
            self.mark_stale(cause);
        }
        self.was_notified = self.stale.is_some();
        let mut tables = reading.interests.tables();
        // `observed_tables` shows the tables that a query reads, and rows only if they were named.
        if matches!(tracking, Tracking::Automatic) {
            tables.iter_mut().for_each(|table| table.rows = None);
        }
        tables.push(SCHEMA.clone());
        self.listen_to(tables);
        self.reading = reading;
    }

    fn listen_to(&self, tables: Vec<Table>) {
        if let Some(observer) = &self.observer {
            observer.listen_to(tables);
        }
    }
}

fn commit_to_schema() -> Cause {
    commit_to(&SCHEMA)
}

fn commit_to(table: &Table) -> Cause {
    Cause::Commit(Table::whole(table.name.clone()))
}
