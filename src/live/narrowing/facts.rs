//! What is known of the rows that matter to a statement.
//!
//! Each mention of a table is a use of its own. A fact says that a row of one use which fails a
//! condition can come or go without changing the result, whatever the other uses hold.

use std::ops::Range;

use super::catalog::{Column, Stored};
use super::filter::Filter;
use super::page::Page;
use crate::live::dependency::WhyWhole;

/// A column of one use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Place {
    pub table_use: usize,
    pub column: usize,
}

/// The place from which a column of a view or a subquery takes its values unchanged.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub place: Place,
    /// A condition on the column is a fact about the place. A LIMIT on the way ends that.
    pub passes_conditions: bool,
    /// A left join on the way can give NULL where there is no row.
    pub is_padded: bool,
    /// DISTINCT or GROUP BY on the way lets one value stand for all that equal it.
    pub is_merged: bool,
}

#[derive(Clone)]
pub(super) enum Condition {
    Filter(Filter),
    /// Some row of the other use has a value there that equals this column's.
    Equals(usize, Place),
    /// The statement has a condition on the use that is of no help, for this reason.
    Hindered(WhyWhole),
}

/// A condition on one use. Whether it is a fact depends on the clause in which it stands.
pub(super) struct Claim {
    /// The scope, and the source in it, to which the use belongs.
    pub depth: usize,
    pub source: usize,
    pub table_use: usize,
    pub condition: Condition,
}

#[derive(Default)]
pub(super) struct Facts {
    pub uses: Vec<Stored>,
    /// Each with its use.
    pub conditions: Vec<(usize, Condition)>,
    pub pages: Vec<Page>,
    left_joins: Vec<LeftJoin>,
}

struct LeftJoin {
    right: Range<usize>,
    /// What its ON would say of the left side, if this were an inner join.
    if_inner: Vec<(usize, Condition)>,
}

impl Facts {
    pub fn column(&self, place: Place) -> &Column {
        &self.uses[place.table_use].columns[place.column]
    }

    /// Notes that the rows of a use which fail the condition are filtered out.
    pub fn add(&mut self, table_use: usize, condition: Condition) {
        let rejects_null = match &condition {
            Condition::Filter(filter) => filter.rejects_null(),
            Condition::Equals(..) => true,
            Condition::Hindered(_) => false,
        };
        self.conditions.push((table_use, condition));
        // A left join whose padding is filtered out is an inner join.
        let loses_padding = |join: &mut LeftJoin| rejects_null && join.right.contains(&table_use);
        let inner: Vec<_> = self.left_joins.extract_if(.., loses_padding).collect();
        for (table_use, condition) in inner.into_iter().flat_map(|it| it.if_inner) {
            self.add(table_use, condition);
        }
    }

    /// The facts of its own ON must have been added, since they do not filter the padding out.
    pub fn add_left_join(&mut self, right: Range<usize>, if_inner: Vec<(usize, Condition)>) {
        self.left_joins.push(LeftJoin { right, if_inner });
    }

    pub fn hinder(&mut self, uses: Range<usize>, why: WhyWhole) {
        self.conditions
            .extend(uses.map(|it| (it, Condition::Hindered(why))));
    }
}
