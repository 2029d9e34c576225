//! The claims of single comparisons: equalities, lists, ranges and patterns.

use std::slice;

use sqlite3_parser::ast::{Expr, LikeOperator};

use super::Walk;
use super::operands::{Operand, Target, peel};
use crate::change::Value;
use crate::live::dependency::WhyWhole;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::facts::{Claim, Condition};
use crate::live::narrowing::filter::{Among, Filter};
use crate::live::narrowing::order::Comparison;
use crate::live::narrowing::pattern::Pattern;
use crate::live::narrowing::scope::Scope;
use crate::live::narrowing::subject::Axis;

/// Later values of a row are taken for ties.
const MAX_PAIRS: usize = 4;

impl<'a> Walk<'a> {
    pub(super) fn equality(
        &mut self,
        left: &'a Expr<'a>,
        right: &'a Expr<'a>,
        accepts_null: bool,
        scope: &Scope<'_>,
    ) -> Option<Vec<Claim>> {
        let pairs = match (items(left), items(right)) {
            (left, right) if left.len() == right.len() => left.iter().zip(right).collect(),
            _ => vec![(left, right)],
        };
        let mut claims = Vec::new();
        for (left, right) in pairs {
            let operands = [self.operand(left, scope)?, self.operand(right, scope)?];
            claims.extend(self.optional(&operands[0], right));
            claims.extend(self.compare(operands, accepts_null));
        }
        Some(claims)
    }

    /// Takes the two sides of `=`, or of `IS`.
    pub(super) fn compare(&self, [left, right]: [Operand; 2], accepts_null: bool) -> Vec<Claim> {
        let both = [
            self.equal_to(&left, &right, accepts_null),
            self.equal_to(&right, &left, accepts_null),
        ];
        let mut claims = Vec::from_iter(both.into_iter().flatten());
        // A subquery without a row gives NULL.
        if !accepts_null {
            claims.extend(left.claims.into_iter().chain(right.claims));
        }
        claims
    }

    /// What being equal to `other` demands of `this`.
    pub(super) fn equal_to(
        &self,
        this: &Operand,
        other: &Operand,
        accepts_null: bool,
    ) -> Option<Claim> {
        let target = this.target.as_ref()?;
        let list = other.list.as_ref().filter(|_| !accepts_null);
        if let Some(constant) = other.constant.as_ref().or(list) {
            return Some(
                target.claim(Condition::Filter(Filter::Among(Among {
                    subject: target.subject.clone(),
                    choices: [constant.clone()].into(),
                    accepts_null,
                    scale: self
                        .scale(target, other)
                        .filter(|_| list.is_none() && is_in_own_order(target)),
                }))),
            );
        }
        let Some(place) = other.place.filter(|_| !accepts_null && target.is_plain) else {
            return volatile(target, other);
        };
        let [ours, theirs] = [target.origin.place, place].map(|it| self.facts.column(it));
        // A lookup compares in one collation, which must be at least as loose as both.
        let (a, b) = (&ours.collation, &theirs.collation);
        Some(target.claim(match theirs.hindrance {
            Some(why) => Condition::Hindered(why),
            None if a == b || a.is("BINARY") || b.is("BINARY") => {
                Condition::Equals(target.origin.place.column, place)
            }
            None => Condition::Hindered(WhyWhole::Collation),
        }))
    }

    pub(super) fn among(&self, left: &Operand, items: &[Operand]) -> Option<Claim> {
        let target = left.target.as_ref()?;
        let are_bare = items.iter().all(|it| !it.has_cast && !it.has_collation);
        Some(
            target.claim(Condition::Filter(Filter::Among(Among {
                subject: target.subject.clone(),
                choices: items
                    .iter()
                    .map(|it| it.constant.clone())
                    .collect::<Option<_>>()?,
                accepts_null: false,
                scale: self
                    .scale(target, &Operand::default())
                    .filter(|_| are_bare && is_in_own_order(target)),
            }))),
        )
    }

    /// In `column = coalesce(?, column)`, a value other than NULL is a key.
    fn optional(&self, left: &Operand, right: &'a Expr<'a>) -> Option<Claim> {
        let Expr::FunctionCall {
            name: function,
            distinctness: None,
            args: Some([first, Expr::Id(_) | Expr::Qualified(..)]),
            order_by: None,
            filter_over: None,
        } = peel(right)
        else {
            return None;
        };
        let (function, target) = (name(function.0), left.target.as_ref()?);
        let is_choice = (function.is("coalesce") || function.is("ifnull"))
            && self.catalog.is_built_in(&function, 2);
        let constant = self.constant(first).filter(|_| is_choice)?;
        let key = Among {
            subject: target.subject.clone(),
            choices: [constant.clone()].into(),
            accepts_null: false,
            scale: None,
        };
        let branches = vec![Filter::Meets(constant, Value::Null), Filter::Among(key)];
        Some(target.claim(Condition::Filter(Filter::Any(branches))))
    }

    /// Takes a value or a row of values, and what it is compared with.
    pub(super) fn range(
        &mut self,
        left: &'a Expr<'a>,
        ends: &[(Comparison, &'a Expr<'a>)],
        scope: &Scope<'_>,
    ) -> Option<Vec<Claim>> {
        let mut operands = |expr| {
            items(expr)
                .iter()
                .map(|it| self.operand(it, scope))
                .collect::<Option<Vec<_>>>()
        };
        let left = operands(left)?;
        let ends: Vec<_> = ends
            .iter()
            .map(|&(comparison, it)| Some((comparison, operands(it)?)))
            .collect::<Option<_>>()?;
        // In `? BETWEEN a AND b`, one bound value takes part in two tests, of which we may know one.
        self.unrepeatable +=
            usize::from(ends.len() > 1 && left.iter().any(|it| it.constant.is_some()));
        let claims =
            ends.iter()
                .filter(|it| it.1.len() == left.len())
                .flat_map(|(comparison, right)| {
                    [
                        self.ordered(&left, *comparison, right),
                        self.ordered(right, comparison.mirrored(), &left),
                    ]
                });
        Some(claims.flatten().collect())
    }

    /// `(a, b) < (1, 2)` is `a < 1 OR (a = 1 AND b < 2)`. After the pairs that we know, anything goes.
    fn ordered(
        &self,
        ours: &[Operand],
        comparison: Comparison,
        theirs: &[Operand],
    ) -> Option<Claim> {
        let first = ours.first()?.target.as_ref()?;
        let pairs = ours.iter().zip(theirs).map_while(|(this, other)| {
            let target = this.target.as_ref()?;
            let is_alike = target.origin.place.table_use == first.origin.place.table_use
                && target.hindrance.is_none()
                && is_in_own_order(target);
            Some((
                self.scale(target, other).filter(|_| is_alike)?,
                other.constant.clone()?,
            ))
        });
        let mut pairs = Vec::from_iter(pairs.take(MAX_PAIRS));
        let is_whole = pairs.len() == ours.len();
        let Some((scale, constant)) = pairs.pop() else {
            let hindered = first.hindrance.filter(|_| theirs[0].constant.is_some());
            return hindered
                .map(|it| first.claim(Condition::Hindered(it)))
                .or(volatile(first, &theirs[0]));
        };
        let last = if is_whole {
            comparison
        } else {
            comparison.with_ties()
        };
        let filter = pairs.into_iter().rfold(
            Filter::Compare(scale, last, constant),
            |rest, (scale, constant)| {
                let is_tied = Filter::Compare(scale.clone(), Comparison::Equal, constant.clone());
                Filter::Any(vec![
                    Filter::Compare(scale, comparison.strict(), constant),
                    Filter::All(vec![is_tied, rest]),
                ])
            },
        );
        Some(first.claim(Condition::Filter(filter)))
    }

    /// The operands must have been walked.
    pub(super) fn like(
        &self,
        text: &'a Expr<'a>,
        operator: LikeOperator,
        pattern: &'a Expr<'a>,
        escape: Option<&'a Expr<'a>>,
        scope: &Scope<'_>,
    ) -> Option<Claim> {
        let target = self.target(text, scope)?;
        let pattern = Pattern {
            text: self.constant(pattern)?,
            escape: match escape {
                Some(escape) => Some(self.constant(escape)?),
                None => None,
            },
            is_glob: operator == LikeOperator::Glob,
        };
        if !self.catalog.matches_as_sqlite(operator, escape.is_some()) {
            return Some(target.claim(Condition::Hindered(WhyWhole::NoPrefix)));
        }
        let axis = Axis {
            subject: target.subject.clone(),
            order: pattern.order(),
            reads_as_text: true,
        };
        Some(target.exact_claim(Filter::Like(axis, pattern)))
    }
}

/// The values of a row in parentheses, or any other expression alone.
fn items<'a>(expr: &'a Expr<'a>) -> &'a [Expr<'a>] {
    match peel(expr) {
        Expr::Parenthesized(items) => items,
        other => slice::from_ref(other),
    }
}

/// A value that stands for several must sort as they all do.
fn is_in_own_order(target: &Target) -> bool {
    target.is_plain || !target.origin.is_merged
}

fn volatile(target: &Target, other: &Operand) -> Option<Claim> {
    other
        .is_volatile
        .then(|| target.claim(Condition::Hindered(WhyWhole::NotDeterministic)))
}
