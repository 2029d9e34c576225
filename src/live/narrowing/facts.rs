//! What is known of the rows that matter to a statement.
//!
//! Each mention of a table is a use of its own. A fact says that a row of one use which fails a
//! condition can come or go without changing the result, whatever the other uses hold.

use std::ops::Range;

use super::catalog::{Column, Stored};
use super::constant::Constant;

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
}

#[derive(Clone)]
pub(super) enum Condition {
    /// `=` or `IN`.
    Among(Vec<Constant>),
    /// `IS`, which NULL can meet.
    Is(Constant),
    /// Some row of the other use has an equal value there.
    Equals(Place),
}

#[derive(Default)]
pub(super) struct Facts {
    pub uses: Vec<Stored>,
    pub conditions: Vec<(Place, Condition)>,
    left_joins: Vec<LeftJoin>,
}

struct LeftJoin {
    right: Range<usize>,
    /// What its ON would say of the left side, if this were an inner join.
    if_inner: Vec<(Origin, Condition)>,
}

impl Facts {
    pub fn column(&self, place: Place) -> &Column {
        &self.uses[place.table_use].columns[place.column]
    }

    /// Notes that rows whose column fails the condition are filtered out.
    pub fn add(&mut self, origin: Origin, condition: Condition) {
        let accepts_null = matches!(condition, Condition::Is(_));
        if !origin.passes_conditions || (accepts_null && origin.is_padded) {
            return;
        }
        self.conditions.push((origin.place, condition));
        // A left join whose padding is filtered out is an inner join.
        let loses_padding =
            |join: &mut LeftJoin| !accepts_null && join.right.contains(&origin.place.table_use);
        let inner: Vec<_> = self.left_joins.extract_if(.., loses_padding).collect();
        for (origin, condition) in inner.into_iter().flat_map(|it| it.if_inner) {
            self.add(origin, condition);
        }
    }

    /// The facts of its own ON must have been added, since they do not filter the padding out.
    pub fn add_left_join(&mut self, right: Range<usize>, if_inner: Vec<(Origin, Condition)>) {
        self.left_joins.push(LeftJoin { right, if_inner });
    }
}
