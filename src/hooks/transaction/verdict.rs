//! Decides what a write has changed besides the rows that the update hook named.
//!
//! Nothing here touches a connection: the same observations always give the same verdict.

use crate::hooks::statement::failure::OnFailure;
use crate::hooks::statement::{BlindSpots, Write};

/// What is known for free when a write ends.
#[derive(Clone, Copy, Default)]
pub(super) struct Observed {
    /// It ended in a commit, so nothing that it wrote was undone.
    pub committed: bool,
    /// It has returned a row. RETURNING writes every row first, but counts none until the reset.
    pub paused: bool,
    /// The statement or one of its triggers is known to have written a row.
    pub wrote_rows: bool,
    /// The hook named a row of the statement itself, so `changes()` is zero only if it failed.
    pub wrote_directly: bool,
    /// `changes()` is above zero. After a failure it may still be that of an earlier statement.
    pub has_changes: bool,
    pub trigger_ran: bool,
    /// A bit for each write of the plan that the hook reported.
    pub hooked: u64,
}

/// The observations that cost something. Each is made only if the verdict depends on it.
pub(super) trait Probe {
    /// Lists the statement's program, which sets `changes()` to zero.
    fn on_failure(&self) -> OnFailure;
    fn journals_all_errors(&self) -> bool;
    /// Whether the module of a virtual table ran the statement.
    fn is_by_module(&self) -> bool;
    /// Whether the connection holds the write lock of the target's database.
    fn has_lock(&self) -> bool;
}

/// What becomes of the rows that the hook named, and what else must be reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Verdict(pub Named, pub Unnamed);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Named {
    Kept,
    /// They may have been undone, so their tables are invalidated instead.
    InDoubt,
    /// They were undone, in each database that has a journal.
    Undone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unnamed {
    Nothing,
    WholeTarget,
    /// The schema must be read, and [`Observed::table_verdict`] then decides for each table.
    AskSchema,
}

/// What to do about one table that the statement may have written.
#[derive(Debug, PartialEq)]
pub(super) struct TableVerdict {
    pub invalidates_table: bool,
    /// It is one of SQLite's own tables, and may have changed.
    pub invalidates_internals: bool,
    pub invalidates_owner: bool,
    /// A module wrote its own shadow table, whose rows are hidden.
    pub hides_rows: bool,
}

/// The bit of a write in [`Observed::hooked`]. Long plans share the last bit.
pub(super) fn bit(write: usize) -> u64 {
    1 << write.min(63)
}

impl Observed {
    /// The statement's own target is the first of the `writes`.
    #[inline]
    pub fn verdict(self, writes: &[Write], probe: &impl Probe) -> Verdict {
        let named = match self.may_have_failed() {
            false => Named::Kept,
            true if self.wrote_directly && probe.on_failure().undoes_rows => {
                return Verdict(Named::Undone, Unnamed::Nothing);
            }
            true => Named::InDoubt,
        };
        // The count alone shows a table without rowids or a delete-all. That spares a query at a
        // time when the locks may be gone.
        if let [target] = writes
            && self.is_counted()
            && !self.is_hooked(0)
            && (target.inserts || target.deletes)
            && !target.table.is_internal()
            && !probe.is_by_module()
        {
            return Verdict(named, Unnamed::WholeTarget);
        }
        // A statement that never got its write lock wrote nothing, and a query now would take a
        // lock that the program did not ask for.
        let had_lock = || self.wrote_rows || (self.acted() && self.committed) || probe.has_lock();
        match (self.acted() || self.may_hide_failure(probe)) && had_lock() {
            true => Verdict(named, Unnamed::AskSchema),
            false => Verdict(named, Unnamed::Nothing),
        }
    }

    #[inline]
    pub fn table_verdict(
        self,
        index: usize,
        write: &Write,
        spots: &BlindSpots,
        probe: &impl Probe,
    ) -> TableVerdict {
        let hooked = self.is_hooked(index);
        let has_unseen_rows = (spots.evicts && (hooked || self.trigger_ran))
            || (spots.moves && hooked)
            || (spots.blind && write.indirect && self.acted())
            || (index == 0 && !hooked && self.may_have_written_target(write, spots, probe));
        let owner = spots.owner.as_ref().filter(|_| hooked || has_unseen_rows);
        TableVerdict {
            invalidates_table: has_unseen_rows && !spots.unreported,
            invalidates_internals: write.table.is_internal() && self.acted(),
            invalidates_owner: owner.is_some(),
            hides_rows: owner.is_some_and(|it| it.is_certain && probe.is_by_module()),
        }
    }

    /// Whether the target may have changed although the hook named none of its rows.
    fn may_have_written_target(
        self,
        target: &Write,
        spots: &BlindSpots,
        probe: &impl Probe,
    ) -> bool {
        self.is_counted()
            || (self.paused && (spots.blind || target.deletes))
            || (spots.blind && self.may_have_failed() && self.trigger_ran)
            || (self.may_hide_failure(probe)
                && (spots.replaces || (spots.blind && probe.on_failure().may_keep_rows)))
    }

    fn is_hooked(self, write: usize) -> bool {
        self.hooked & bit(write) != 0
    }

    /// `changes()` has counted rows of this statement, which shows that they were kept.
    fn is_counted(self) -> bool {
        self.wrote_rows && !self.paused && self.has_changes
    }

    fn acted(self) -> bool {
        self.wrote_rows || self.paused || self.trigger_ran
    }

    /// SQLite does not tell a callback whether a statement has failed.
    fn may_have_failed(self) -> bool {
        !self.is_counted() && !self.paused && !self.committed
    }

    /// Older versions of SQLite can fail halfway, keep the earlier rows, and count none of them.
    fn may_hide_failure(self, probe: &impl Probe) -> bool {
        self.may_have_failed() && !self.has_changes && !probe.journals_all_errors()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::sync::Arc;

    use super::Named::*;
    use super::Unnamed::*;
    use super::*;
    use crate::change::{Columns, TableName};
    use crate::sqlite::Owner;

    /// The words name the facts that hold. The costly questions that were asked are recorded.
    struct Case(&'static str, RefCell<Vec<&'static str>>);

    impl Case {
        fn has(&self, fact: &str) -> bool {
            self.0.split(' ').any(|it| it == fact)
        }

        fn ask(&self, question: &'static str) -> &Self {
            self.1.borrow_mut().push(question);
            self
        }

        fn observed(&self) -> Observed {
            Observed {
                committed: self.has("committed"),
                paused: self.has("paused"),
                wrote_rows: self.has("wrote") || self.has("hooked"),
                wrote_directly: self.has("hooked"),
                has_changes: self.has("changes"),
                trigger_ran: self.has("trigger"),
                hooked: self.has("hooked").into(),
            }
        }

        fn write(&self) -> Write {
            let name = if self.has("internal") {
                "sqlite_stat1"
            } else {
                "t"
            };
            Write {
                inserts: !self.has("update") && !self.has("delete"),
                deletes: self.has("delete"),
                indirect: self.has("indirect"),
                ..Write::new(TableName::new("main", name))
            }
        }

        fn spots(&self) -> BlindSpots {
            BlindSpots {
                blind: self.has("blind"),
                unreported: self.has("view") || self.has("internal"),
                owner: (self.has("shadow") || self.has("namesake")).then(|| Owner {
                    table: Arc::default(),
                    is_certain: self.has("shadow"),
                }),
                replaces: self.has("replaces"),
                evicts: self.has("evicts"),
                moves: self.has("moves"),
                columns: Columns::Any,
            }
        }
    }

    impl Probe for Case {
        fn on_failure(&self) -> OnFailure {
            OnFailure {
                undoes_rows: self.ask("explain").has("undoes"),
                may_keep_rows: self.has("keeps"),
            }
        }

        fn journals_all_errors(&self) -> bool {
            !self.has("old")
        }

        fn is_by_module(&self) -> bool {
            self.ask("module").has("module")
        }

        fn has_lock(&self) -> bool {
            self.ask("lock").has("lock")
        }
    }

    #[test]
    fn a_statement_gets_its_verdict_from_the_fewest_questions() {
        for (facts, named, unnamed, questions) in [
            ("hooked changes", Kept, AskSchema, ""),
            ("hooked committed", Kept, AskSchema, ""),
            ("hooked paused", Kept, AskSchema, ""),
            ("hooked undoes", Undone, Nothing, "explain"),
            ("hooked", InDoubt, AskSchema, "explain"),
            ("wrote trigger undoes", InDoubt, AskSchema, ""),
            ("wrote changes", Kept, WholeTarget, "module"),
            ("wrote changes delete", Kept, WholeTarget, "module"),
            ("wrote changes update", Kept, AskSchema, ""),
            ("wrote changes internal", Kept, AskSchema, ""),
            ("wrote changes module", Kept, AskSchema, "module"),
            ("wrote changes two_tables", Kept, AskSchema, ""),
            ("committed old", Kept, Nothing, ""),
            ("committed trigger", Kept, AskSchema, ""),
            ("trigger", InDoubt, Nothing, "lock"),
            ("paused lock", Kept, AskSchema, "lock"),
            ("lock", InDoubt, Nothing, ""),
            ("old lock", InDoubt, AskSchema, "lock"),
            ("old", InDoubt, Nothing, "lock"),
            ("old lock changes", InDoubt, Nothing, ""),
        ] {
            let case = Case(facts, RefCell::default());
            let mut writes = vec![case.write()];
            writes.extend(case.has("two_tables").then(|| case.write()));
            let verdict = case.observed().verdict(&writes, &case);
            assert_eq!(verdict, Verdict(named, unnamed), "{facts}");
            assert_eq!(case.1.take().join(" "), questions, "{facts}");
        }
    }

    #[test]
    fn a_table_is_invalidated_only_where_rows_may_be_unseen() {
        for (facts, outcome, questions) in [
            ("hooked changes", "", ""),
            ("hooked changes replaces", "", ""),
            ("hooked changes evicts", "table", ""),
            ("hooked changes moves", "table", ""),
            ("second wrote changes evicts moves blind", "", ""),
            ("second trigger evicts", "table", ""),
            ("second trigger blind indirect", "table", ""),
            ("second old blind indirect", "", ""),
            ("wrote changes", "table", ""),
            ("wrote changes view", "", ""),
            ("wrote changes internal", "internals", ""),
            ("paused", "", ""),
            ("paused blind", "table", ""),
            ("paused delete", "table", ""),
            ("trigger blind", "table", ""),
            ("trigger blind committed", "", ""),
            ("replaces blind keeps", "", ""),
            ("old replaces blind", "table", ""),
            ("old keeps", "", ""),
            ("old blind", "", "explain"),
            ("old blind keeps", "table", "explain"),
            ("hooked changes shadow module", "owner hidden", "module"),
            ("hooked changes shadow", "owner", "module"),
            ("hooked changes namesake module", "owner", ""),
            ("second wrote changes shadow module", "", ""),
        ] {
            let case = Case(facts, RefCell::default());
            let (index, observed) = (case.has("second").into(), case.observed());
            let expected = TableVerdict {
                invalidates_table: outcome.contains("table"),
                invalidates_internals: outcome.contains("internals"),
                invalidates_owner: outcome.contains("owner"),
                hides_rows: outcome.contains("hidden"),
            };
            let verdict = observed.table_verdict(index, &case.write(), &case.spots(), &case);
            assert_eq!(verdict, expected, "{facts}");
            assert_eq!(case.1.take().join(" "), questions, "{facts}");
        }
    }
}
