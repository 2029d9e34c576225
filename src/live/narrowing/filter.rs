//! What a row of one table must meet to matter, for whatever values are bound.

use std::sync::Arc;

use super::class::classes;
use super::constant::{Constant, Execution};
use super::order::{Comparison, Span};
use super::pattern::Pattern;
use super::region::Regions;
use super::subject::{Axis, Scale, Subject};
use crate::change::Value;
use crate::live::dependency::WhyWhole;

#[derive(Clone, Debug)]
pub(super) enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    /// A condition on constants alone, which turns a branch of an OR on or off.
    Holds(Constant),
    /// The same for `? IS NULL` or `? = ''`. Unlike `Holds`, it can judge any bound text or real.
    Meets(Constant, Value),
    Among(Among),
    Compare(Scale, Comparison, Constant),
    Like(Axis, Pattern),
}

/// `=`, `IN` or `IS`.
#[derive(Clone, Debug)]
pub(super) struct Among {
    pub subject: Subject,
    pub choices: Arc<[Constant]>,
    pub accepts_null: bool,
    /// `None` if we cannot tell how the choices sort among the subject's values.
    pub scale: Option<Scale>,
}

impl Filter {
    /// In `a < 1 OR (a = 1 AND b < 2)`, the equality becomes an interval beside the other.
    pub fn any(branches: Vec<Vec<Self>>) -> Self {
        let compared = branches.iter().flatten().filter_map(|it| match it {
            Self::Compare(scale, ..) => Some(scale.clone()),
            _ => None,
        });
        let compared = Vec::from_iter(compared);
        let as_interval = |filter| match filter {
            Self::Among(Among {
                choices,
                accepts_null: false,
                scale: Some(scale),
                ..
            }) if choices.len() == 1 && compared.contains(&scale) => {
                Self::Compare(scale, Comparison::Equal, choices[0].clone())
            }
            other => other,
        };
        let branch = |filters: Vec<_>| Self::All(filters.into_iter().map(as_interval).collect());
        Self::Any(branches.into_iter().map(branch).collect())
    }

    /// Whether a row of NULLs fails it, whatever is bound.
    pub fn rejects_null(&self) -> bool {
        let is_column = |subject: &Subject| matches!(subject, Subject::Column(_));
        match self {
            Self::All(parts) => parts.iter().any(Self::rejects_null),
            Self::Any(parts) => parts.iter().all(Self::rejects_null),
            Self::Holds(_) | Self::Meets(..) => false,
            Self::Among(among) => !among.accepts_null && is_column(&among.subject),
            Self::Compare(Scale { axis, .. }, ..) | Self::Like(axis, _) => is_column(&axis.subject),
        }
    }

    /// The parts that are neither `All` nor `Any`.
    pub fn tests(&self) -> Vec<&Self> {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::tests).collect(),
            test => vec![test],
        }
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.tests().into_iter().filter_map(|test| match test {
            Self::Among(among) => Some(&among.subject),
            Self::Compare(Scale { axis, .. }, ..) | Self::Like(axis, _) => Some(&axis.subject),
            _ => None,
        })
    }

    /// The numbers of the parameters on which it depends.
    pub fn parameters(&self) -> Vec<usize> {
        let constants = self.tests().into_iter().flat_map(|test| match test {
            Self::All(_) | Self::Any(_) => Vec::new(),
            Self::Holds(it) | Self::Meets(it, _) | Self::Compare(_, _, it) => vec![it],
            Self::Among(among) => among.choices.iter().collect(),
            Self::Like(_, pattern) => pattern.escape.iter().chain([&pattern.text]).collect(),
        });
        constants.flat_map(Constant::parameters).collect()
    }

    /// The rows that may meet it, or the reason why any row may.
    pub fn regions(&self, execution: Execution<'_>) -> Result<Regions, WhyWhole> {
        let unless = |is_false: bool| is_false.then(Regions::default).ok_or(WhyWhole::Or);
        match self {
            Self::All(parts) => {
                let both = |all: Result<Regions, _>, part| match (all, part) {
                    (Ok(all), Ok(part)) => Ok(all.and(&part)),
                    (all, part) => part.or(all),
                };
                let regions = parts.iter().map(|it| it.regions(execution));
                regions.reduce(both).unwrap_or(Err(WhyWhole::NoKey))
            }
            Self::Any(parts) => {
                let mut any = Regions::default();
                for part in parts {
                    any.0.extend(part.regions(execution)?.0);
                }
                Ok(any)
            }
            Self::Holds(constant) => {
                let is_false = |it: &Value| matches!(it, Value::Null | Value::Integer(0));
                unless(
                    constant
                        .possible_values(execution)
                        .is_some_and(|it| it.iter().all(is_false)),
                )
            }
            Self::Meets(constant, value) => {
                let ours = constant
                    .value(execution)
                    .and_then(|it| classes(it.as_ref()));
                let both = ours.zip(classes(value.as_ref()));
                unless(
                    both.is_some_and(|(ours, theirs)| !ours.iter().any(|it| theirs.contains(it))),
                )
            }
            Self::Among(among) => {
                let classes = among.classes(execution).ok_or(WhyWhole::UnknownValue)?;
                Ok(Regions::among(&among.subject, classes))
            }
            Self::Compare(scale, comparison, constant) => {
                let span = span(constant, scale, execution).ok_or(WhyWhole::UnknownValue)?;
                Ok(Regions::within(&scale.axis, span.interval(*comparison)))
            }
            Self::Like(axis, pattern) => {
                let interval = pattern.interval(execution).ok_or(WhyWhole::NoPrefix)?;
                Ok(Regions::within(axis, interval))
            }
        }
    }
}

impl Among {
    pub fn classes(&self, execution: Execution<'_>) -> Option<Vec<u64>> {
        let mut all = Vec::new();
        for choice in self.choices.iter() {
            for value in choice.items(execution)? {
                all.extend(classes(value.as_ref())?);
            }
        }
        all.sort_unstable();
        all.dedup();
        Some(all)
    }
}

/// Where on a scale a constant may lie.
pub(super) fn span(constant: &Constant, scale: &Scale, execution: Execution<'_>) -> Option<Span> {
    let values = constant.possible_values(execution)?;
    let spans = values
        .iter()
        .map(|it| scale.axis.order.span(it, scale.affinity));
    Vec::into_iter(spans.collect::<Option<_>>()?).reduce(Span::hull)
}
