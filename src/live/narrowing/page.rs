//! Finds where a page of `ORDER BY … LIMIT` begins and ends.
//!
//! A full page depends on no row that sorts after its last. The closure's result is opaque, so a query
//! of our own reads the sort keys in the same snapshot. That query must count no row which the
//! closure's statement did not see, or the page would end too early. `doubts` sees to that.

use rusqlite::Row;

use super::constant::{Constant, Execution};
use super::doubts::Doubts;
use super::filter::Filter;
use super::order::{Comparison, Interval, Span};
use super::parameters::Parameters;
use super::region::Regions;
use super::subject::{Axis, Subject};
use crate::change::{Name, Value};
use crate::live::dependency::WhyWhole;

/// So many more rows than twice the page are read, in case some are in doubt and do not count.
const SPARE_ROWS: i64 = 8;

pub(super) struct Page {
    pub table_use: usize,
    /// The leading terms of the ORDER BY, as far as they are of that use.
    pub terms: Vec<SortTerm>,
    /// The FROM and the WHERE, as the statement has them.
    pub source: String,
    /// How the SELECT can name each column of the use.
    pub spellings: Vec<(Name, String)>,
    pub limit: Constant,
    pub offset: Option<Constant>,
}

pub(super) struct SortTerm {
    pub axis: Axis,
    pub collation: Name,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// Both ends take in the rows that tie with them.
#[derive(Default)]
pub(super) struct Ends {
    /// The rows from the page's first on, if an OFFSET skips some.
    pub from_first: Option<Regions>,
    /// The rows up to its last, if it is full.
    pub up_to_last: Option<Regions>,
}

impl Page {
    /// The query of the sort keys, followed by `more`.
    pub fn select<'a>(&'a self, more: impl Iterator<Item = &'a Subject>) -> Option<String> {
        let spell =
            |column: &Name| Some(self.spellings.iter().find(|it| it.0 == *column)?.1.clone());
        let subjects = self.terms.iter().map(|it| &it.axis.subject).chain(more);
        let results: Vec<_> = subjects.map(|it| it.sql(spell)).collect::<Option<_>>()?;
        let order = self.terms.iter().zip(1..).map(|(term, number)| {
            let direction = if term.is_descending { "DESC" } else { "ASC" };
            let nulls = if term.has_nulls_first {
                "FIRST"
            } else {
                "LAST"
            };
            format!(
                "{number} COLLATE {} {direction} NULLS {nulls}",
                &*term.collation
            )
        });
        let (results, order) = (results.join(", "), Vec::from_iter(order).join(", "));
        Some(format!("SELECT {results} {} ORDER BY {order}", self.source))
    }

    /// `filter` has what the statement itself says of the use, and `regions` is what that came to.
    pub fn ends(
        &self,
        filter: &Filter,
        regions: &Regions,
        execution: Execution<'_>,
    ) -> Result<Ends, WhyWhole> {
        let parameters = Parameters::of(&self.source).numbers();
        let doubts = Doubts::of(filter, regions, &parameters, execution);
        let ends = doubts.and_then(|it| self.read(&it, &parameters, execution));
        ends.ok_or(WhyWhole::UnknownPage)
    }

    fn read(
        &self,
        doubts: &Doubts,
        parameters: &[usize],
        execution: Execution<'_>,
    ) -> Option<Ends> {
        let integer = |constant: &Constant| match constant.value(execution)? {
            Value::Integer(integer) => Some(integer),
            _ => None,
        };
        let limit = integer(&self.limit)?;
        let offset = self.offset.as_ref().map_or(Some(0), integer)?.max(0);
        if limit <= 0 {
            return Some(Ends::default());
        }
        // Rows in doubt cannot be skipped unseen, since they must not count.
        let (skipped, wanted, most) = match doubts.rows.is_empty() {
            true => (offset, limit, limit),
            false => {
                let wanted = limit.checked_add(offset)?;
                (0, wanted, wanted.checked_mul(2)?.checked_add(SPARE_ROWS)?)
            }
        };
        let select = self.select(doubts.rows.iter().map(|it| &it.0.subject))?;
        let sql = format!("{select} LIMIT {most} OFFSET {skipped}");
        let mut statement = execution.conn.prepare(&sql).ok()?;
        for &parameter in parameters {
            let value = execution.bound.get(parameter)?.to_bindable()?;
            statement.raw_bind_parameter(parameter + 1, value).ok()?;
        }

        let (mut rows, mut ends, mut counted) = (statement.raw_query(), Ends::default(), 0);
        while counted < wanted
            && let Some(row) = rows.next().ok()?
        {
            let is_in_doubt = |((axis, interval), index): (&(Axis, Interval), usize)| {
                let position = row.get_ref(index).ok().and_then(|it| axis.position(it));
                position.is_none_or(|it| interval.holds(&it))
            };
            if doubts.rows.iter().zip(self.terms.len()..).any(is_in_doubt) {
                continue;
            }
            counted += 1;
            if counted == 1 && skipped > 0 {
                ends.from_first = Some(self.as_far_as(row, true)?.or(doubts.beyond.clone()));
            }
            if counted == wanted {
                ends.up_to_last = Some(self.as_far_as(row, false)?.or(doubts.beyond.clone()));
            }
        }
        (ends.up_to_last.is_some() || doubts.rows.is_empty()).then_some(ends)
    }

    /// The rows that tie with this one or sort before it, in the page's order or its reverse.
    fn as_far_as(&self, row: &Row<'_>, is_reversed: bool) -> Option<Regions> {
        let mut rest = None;
        for (index, term) in self.terms.iter().enumerate().rev() {
            let span = term.axis.order.exact_span(row.get_ref(index).ok()?);
            let before = term.before(&span, is_reversed, rest.is_none());
            let tied = match span.is_null() {
                true => Interval::null(),
                false => span.interval(Comparison::Equal),
            };
            rest = Some(match rest {
                Some(rest) => before.or(Regions::within(&term.axis, tied).and(&rest)),
                None => before,
            });
        }
        rest
    }
}

impl SortTerm {
    fn before(&self, span: &Span, is_reversed: bool, with_ties: bool) -> Regions {
        let is_descending = self.is_descending != is_reversed;
        let has_nulls_first = self.has_nulls_first != is_reversed;
        let comparison = if is_descending {
            Comparison::AtLeast
        } else {
            Comparison::AtMost
        };
        let (values, has_nulls) = match span.is_null() {
            true => ((!has_nulls_first).then(Interval::not_null), with_ties),
            false if with_ties => (Some(span.interval(comparison)), has_nulls_first),
            false => (Some(span.interval(comparison.strict())), has_nulls_first),
        };
        let intervals = match (has_nulls.then(Interval::null), values) {
            (Some(null), Some(values)) if null.to == values.from => [Some(null.hull(values)), None],
            apart => apart.into(),
        };
        let regions = intervals
            .into_iter()
            .flatten()
            .map(|it| Regions::within(&self.axis, it));
        regions.fold(Regions::default(), Regions::or)
    }
}
