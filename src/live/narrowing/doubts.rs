//! Which rows the query of a page's ends may see, although the closure's statement did not.
//!
//! That query binds the values as SQLite shows them: a real with 15 digits, and a text up to its
//! first NUL. Each such value must stand in a test of which we know how it could come out otherwise.

use super::constant::{Constant, Execution};
use super::filter::{Among, Filter, span};
use super::order::{Comparison, Interval};
use super::region::Regions;
use super::subject::{Axis, Scale};
use crate::change::Value;

#[derive(Default)]
pub(super) struct Doubts {
    /// A row in any of these lies so near to a bound value that it may have compared otherwise.
    pub rows: Vec<(Axis, Interval)>,
    /// If a pattern hides a NUL, all rows of the statement lie here, wherever the page seems to end.
    pub beyond: Regions,
    /// The parameters whose tests have been accounted for.
    settled: Vec<usize>,
}

impl Doubts {
    /// `None` if one of the `parameters` could change the rows in a way that we cannot tell.
    pub fn of(
        filter: &Filter,
        regions: &Regions,
        parameters: &[usize],
        execution: Execution<'_>,
    ) -> Option<Self> {
        let mut doubts = Self::default();
        if parameters.iter().any(|&it| is_inexact(it, execution)) {
            doubts.add(filter, Some(regions), execution)?;
        }
        let is_settled = |&it: &usize| !is_inexact(it, execution) || doubts.settled.contains(&it);
        parameters.iter().all(is_settled).then_some(doubts)
    }

    /// `regions` is given as long as every row must meet the filter.
    fn add(
        &mut self,
        filter: &Filter,
        regions: Option<&Regions>,
        execution: Execution<'_>,
    ) -> Option<()> {
        let parameters = filter.parameters();
        if !parameters.iter().any(|&it| is_inexact(it, execution)) {
            return Some(());
        }
        let can_hold = |it: &Filter| !it.regions(execution).is_ok_and(|it| it.0.is_empty());
        match filter {
            Filter::All(parts) => parts
                .iter()
                .try_for_each(|it| self.add(it, regions, execution))?,
            Filter::Any(parts) => {
                let open = Vec::from_iter(parts.iter().filter(|it| can_hold(it)));
                let regions = regions.filter(|_| open.len() == 1);
                open.iter()
                    .try_for_each(|it| self.add(it, regions, execution))?;
            }
            Filter::Holds(_) | Filter::Meets(..) => (!can_hold(filter)).then_some(())?,
            Filter::Among(among) if regions.is_some_and(|it| is_sole_key(among, it, execution)) => {
            }
            Filter::Among(among) => {
                for choice in among.choices.iter() {
                    self.add_constant(choice, among.scale.as_ref(), execution)?;
                }
            }
            Filter::Compare(scale, _, constant) => {
                self.add_constant(constant, Some(scale), execution)?
            }
            Filter::Like(axis, pattern) => {
                // A pattern ends at its first NUL, as the text that is shown does.
                let is_exact =
                    |it: &Constant| it.is_exact(execution) || it.is_exact_up_to_nul(execution);
                pattern.escape.iter().all(is_exact).then_some(())?;
                if !is_exact(&pattern.text) {
                    regions.filter(|_| execution.is_utf8)?;
                    for cut_short in pattern.intervals(execution)?.into_iter().skip(1) {
                        self.beyond.0.extend(Regions::within(axis, cut_short).0);
                    }
                }
            }
        }
        self.settled.extend(parameters);
        Some(())
    }

    fn add_constant(
        &mut self,
        constant: &Constant,
        scale: Option<&Scale>,
        execution: Execution<'_>,
    ) -> Option<()> {
        if !constant.is_exact(execution) {
            let near = span(constant, scale?, execution)?.interval(Comparison::Equal);
            self.rows.push((scale?.axis.clone(), near));
        }
        Some(())
    }
}

fn is_inexact(parameter: usize, execution: Execution<'_>) -> bool {
    !matches!(
        execution.bound.get(parameter),
        Some(Value::Null | Value::Integer(_) | Value::Blob(_))
    )
}

/// If every row must equal one text, and that text hides a NUL, then each row that matters has a NUL
/// too. Such a row meets all keys of its shape, wherever the page ends.
fn is_sole_key(among: &Among, regions: &Regions, execution: Execution<'_>) -> bool {
    matches!(&among.choices[..], [only] if matches!(only.value(execution), Some(Value::Text(_))))
        && among.classes(execution).is_some()
        && regions.0.iter().all(|it| it.has_key(&among.subject))
}
