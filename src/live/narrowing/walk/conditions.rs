//! What must hold of single rows for a WHERE or an ON to be true.

use sqlite3_parser::ast::{Expr, LikeOperator, Operator};

use super::Walk;
use super::operands::{Operand, chain, peel};
use crate::change::Value;
use crate::live::dependency::WhyWhole;
use crate::live::narrowing::constant::Constant;
use crate::live::narrowing::facts::{Claim, Condition};
use crate::live::narrowing::filter::Filter;
use crate::live::narrowing::order::Comparison;
use crate::live::narrowing::scope::{Found, Scope};

impl<'a> Walk<'a> {
    pub(super) fn claims(
        &mut self,
        condition: &'a Expr<'a>,
        scope: &Scope<'_>,
    ) -> Option<Vec<Claim>> {
        self.deeper(|walk| match peel(condition) {
            Expr::Binary(left, Operator::And, right) => {
                let mut claims = walk.claims(left, scope)?;
                claims.extend(walk.claims(right, scope)?);
                Some(claims)
            }
            Expr::Binary(_, Operator::Or, _) => walk.alternatives(condition, scope),
            // `IS TRUE` is no equality.
            Expr::Binary(left, Operator::Is, right) if matches!(peel(right), Expr::Id(_)) => {
                walk.exprs([*left, *right], scope).map(|()| Vec::new())
            }
            Expr::Binary(left, operator @ (Operator::Equals | Operator::Is), right) => {
                walk.equality(left, right, *operator == Operator::Is, scope)
            }
            Expr::Binary(left, operator, right) if let Some(comparison) = comparison(*operator) => {
                walk.range(left, &[(comparison, right)], scope)
            }
            Expr::Between {
                lhs,
                not: false,
                start,
                end,
            } => walk.range(
                lhs,
                &[(Comparison::AtLeast, start), (Comparison::AtMost, end)],
                scope,
            ),
            Expr::Like {
                lhs,
                not: false,
                op: operator @ (LikeOperator::Like | LikeOperator::Glob),
                rhs,
                escape,
            } => {
                walk.expr(condition, scope)?;
                Some(Vec::from_iter(
                    walk.like(lhs, *operator, rhs, *escape, scope),
                ))
            }
            Expr::IsNull(operand) => {
                let null = Operand {
                    constant: Some(Constant::Known(Value::Null)),
                    ..Operand::default()
                };
                let operand = walk.operand(operand, scope)?;
                Some(walk.compare([operand, null], true))
            }
            Expr::InList {
                lhs,
                not: false,
                rhs,
            } => {
                let left = walk.operand(lhs, scope)?;
                let items = rhs
                    .unwrap_or_default()
                    .iter()
                    .map(|it| walk.operand(it, scope));
                let items: Vec<_> = items.collect::<Option<_>>()?;
                Some(Vec::from_iter(walk.among(&left, &items)))
            }
            Expr::InSelect {
                lhs,
                not: false,
                rhs,
            } => {
                let left = walk.operand(lhs, scope)?;
                let selected = walk.select(rhs, Some(scope))?;
                let first = selected.relation.fields.first();
                let mut right = walk.column(Found {
                    depth: scope.depth + 1,
                    source: 0,
                    origin: first.and_then(|it| it.origin),
                    list: first.and_then(|it| it.list),
                });
                if let Some(claim) = walk.equal_to(&right, &left, false) {
                    walk.facts.add(claim.table_use, claim.condition);
                }
                (right.target, right.claims) = (None, selected.claims);
                Some(walk.compare([left, right], false))
            }
            Expr::Exists(select) => Some(walk.select(select, Some(scope))?.claims),
            other => walk.expr(other, scope).map(|()| Vec::new()),
        })
    }

    /// Makes facts of the claims on the scope's own columns, and gives those on enclosing queries.
    pub(super) fn settle(&mut self, mut claims: Vec<Claim>, scope: &Scope<'_>) -> Vec<Claim> {
        for claim in claims.extract_if(.., |it| it.depth == scope.depth) {
            self.facts.add(claim.table_use, claim.condition);
        }
        claims
    }

    /// An OR says something of a use only if each branch does, or can be ruled out by its constants.
    fn alternatives(&mut self, condition: &'a Expr<'a>, scope: &Scope<'_>) -> Option<Vec<Claim>> {
        let mut branches = Vec::new();
        for branch in chain(condition, Operator::Or) {
            let guards = chain(branch, Operator::And)
                .into_iter()
                .filter_map(|it| self.guard(it));
            let guards = Vec::from_iter(guards);
            branches.push((guards, self.claims(branch, scope)?));
        }
        let mut claims = Vec::<Claim>::new();
        for claim in branches.iter().flat_map(|it| &it.1) {
            if claims.iter().any(|it| it.table_use == claim.table_use) {
                continue;
            }
            let filters = branches.iter().map(|(guards, claims)| {
                let of_use = claims.iter().filter(|it| it.table_use == claim.table_use);
                let filters = of_use.filter_map(|it| match &it.condition {
                    Condition::Filter(filter) => Some(filter),
                    Condition::Equals(..) | Condition::Hindered(_) => None,
                });
                Some(Vec::from_iter(guards.iter().chain(filters).cloned()))
                    .filter(|it| !it.is_empty())
            });
            let condition = match filters.collect() {
                Some(filters) => Condition::Filter(Filter::any(filters)),
                None => Condition::Hindered(WhyWhole::Or),
            };
            claims.push(Claim {
                condition,
                ..*claim
            });
        }
        Some(claims)
    }

    /// A condition on constants alone.
    fn guard(&self, condition: &'a Expr<'a>) -> Option<Filter> {
        match condition {
            Expr::IsNull(operand) => {
                return Some(Filter::Meets(self.constant(operand)?, Value::Null));
            }
            Expr::Binary(left, Operator::Equals | Operator::Is, right) => {
                if let (Constant::Known(value), other) | (other, Constant::Known(value)) =
                    (self.constant(left)?, self.constant(right)?)
                {
                    return Some(Filter::Meets(other, value));
                }
            }
            _ => {}
        }
        self.constant(condition).map(Filter::Holds)
    }
}

fn comparison(operator: Operator) -> Option<Comparison> {
    match operator {
        Operator::Less => Some(Comparison::Less),
        Operator::LessEquals => Some(Comparison::AtMost),
        Operator::GreaterEquals => Some(Comparison::AtLeast),
        Operator::Greater => Some(Comparison::Greater),
        _ => None,
    }
}
