//! The equalities that must hold for a WHERE or an ON to be true.

use sqlite3_parser::ast::{Expr, Operator};

use super::Walk;
use crate::change::Value;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::constant::Constant;
use crate::live::narrowing::facts::{Condition, Origin, Place};
use crate::live::narrowing::scope::{Found, NotFound, Scope};

/// A condition on a column. Whether it is a fact depends on the clause in which it stands.
pub(super) struct Claim {
    /// The scope, and the source in it, to which the column belongs.
    pub depth: usize,
    pub source: usize,
    pub origin: Origin,
    pub condition: Condition,
}

/// One side of a comparison.
#[derive(Default)]
pub(super) struct Operand {
    /// The column that the other side constrains.
    column: Option<Found>,
    /// What this side offers to the other.
    place: Option<Place>,
    constant: Option<Constant>,
    /// Lookups know only the collations of columns, so it can be compared only with a constant.
    has_own_collation: bool,
    /// Of a subquery, which must give a row.
    claims: Vec<Claim>,
}

impl Operand {
    pub fn column(found: Found) -> Self {
        Self {
            column: Some(found),
            place: found.origin.map(|it| it.place),
            ..Self::default()
        }
    }

    fn claim(&self, condition: Condition) -> Option<Claim> {
        let Found {
            depth,
            source,
            origin,
        } = self.column?;
        Some(Claim {
            depth,
            source,
            origin: origin?,
            condition,
        })
    }
}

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
            // `IS TRUE` is no equality.
            Expr::Binary(left, Operator::Is, right) if matches!(peel(right), Expr::Id(_)) => {
                walk.exprs([*left, *right], scope).map(|()| Vec::new())
            }
            Expr::Binary(left, operator @ (Operator::Equals | Operator::Is), right) => {
                walk.equality(left, right, *operator == Operator::Is, scope)
            }
            Expr::IsNull(operand) => {
                let is_null = Condition::Is(Constant::Known(Value::Null));
                Some(Vec::from_iter(walk.operand(operand, scope)?.claim(is_null)))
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
                    .map(|it| Some(walk.operand(it, scope)?.constant));
                let constants: Option<_> = items.collect::<Option<Vec<_>>>()?.into_iter().collect();
                Some(Vec::from_iter(
                    constants.and_then(|it| left.claim(Condition::Among(it))),
                ))
            }
            Expr::InSelect {
                lhs,
                not: false,
                rhs,
            } => {
                let left = walk.operand(lhs, scope)?;
                let selected = walk.select(rhs, Some(scope))?;
                let origin = selected.relation.fields.first().and_then(|it| it.origin);
                if let Some(origin) = origin
                    && let Some(condition) = walk.condition_from(&left, origin.place, false)
                {
                    walk.facts.add(origin, condition);
                }
                let right = Operand {
                    place: origin.map(|it| it.place),
                    claims: selected.claims,
                    ..Operand::default()
                };
                Some(walk.compare([left, right], false))
            }
            Expr::Exists(select) => Some(walk.select(select, Some(scope))?.claims),
            other => walk.expr(other, scope).map(|()| Vec::new()),
        })
    }

    /// Makes facts of the claims on the scope's own columns, and gives those on enclosing queries.
    pub(super) fn settle(&mut self, mut claims: Vec<Claim>, scope: &Scope<'_>) -> Vec<Claim> {
        for claim in claims.extract_if(.., |it| it.depth == scope.depth) {
            self.facts.add(claim.origin, claim.condition);
        }
        claims
    }

    fn equality(
        &mut self,
        left: &'a Expr<'a>,
        right: &'a Expr<'a>,
        accepts_null: bool,
        scope: &Scope<'_>,
    ) -> Option<Vec<Claim>> {
        let pairs = match (peel(left), peel(right)) {
            (Expr::Parenthesized(left), Expr::Parenthesized(right))
                if left.len() == right.len() =>
            {
                left.iter().zip(right).collect()
            }
            pair => vec![pair],
        };
        let mut claims = Vec::new();
        for (left, right) in pairs {
            let operands = [self.operand(left, scope)?, self.operand(right, scope)?];
            claims.extend(self.compare(operands, accepts_null));
        }
        Some(claims)
    }

    pub(super) fn compare(&self, [left, right]: [Operand; 2], accepts_null: bool) -> Vec<Claim> {
        let claim = |(this, other): (&Operand, &Operand)| {
            let condition = self.condition_from(other, this.column?.origin?.place, accepts_null)?;
            this.claim(condition)
                .filter(|_| !this.has_own_collation || other.constant.is_some())
        };
        let mut claims: Vec<_> = [(&left, &right), (&right, &left)]
            .into_iter()
            .filter_map(claim)
            .collect();
        // A subquery without a row gives NULL.
        if !accepts_null {
            claims.extend(left.claims.into_iter().chain(right.claims));
        }
        claims
    }

    /// What a comparison with `other` demands of a place.
    fn condition_from(
        &self,
        other: &Operand,
        place: Place,
        accepts_null: bool,
    ) -> Option<Condition> {
        match other.constant.clone() {
            Some(constant) if accepts_null => Some(Condition::Is(constant)),
            Some(constant) => Some(Condition::Among(vec![constant])),
            None => {
                let other = other.place.filter(|_| !accepts_null)?;
                let [a, b] = [place, other].map(|it| &self.facts.column(it).collation);
                // A lookup compares in one collation, which must be at least as loose as both.
                (a == b || a.is("BINARY") || b.is("BINARY")).then_some(Condition::Equals(other))
            }
        }
    }

    fn operand(&mut self, expr: &'a Expr<'a>, scope: &Scope<'_>) -> Option<Operand> {
        let expr = peel(expr);
        if let Expr::Subquery(select) = expr {
            let selected = self.select(select, Some(scope))?;
            let place = selected
                .relation
                .fields
                .first()
                .and_then(|it| Some(it.origin?.place));
            return Some(Operand {
                place,
                claims: selected.claims,
                ..Operand::default()
            });
        }
        self.expr(expr, scope)?;
        let mut operand = Operand::default();
        if let Expr::Collate(inner, collation) = expr
            && let Some(Ok(found)) = scope.resolve(inner)
        {
            operand.column = self
                .catalog
                .is_plain_collation(&name(collation))
                .then_some(found);
            operand.has_own_collation = true;
            return Some(operand);
        }
        match (expr, scope.resolve(expr)) {
            (_, Some(Ok(found))) => operand = Operand::column(found),
            (Expr::Id(word), Some(Err(NotFound::Absent))) => {
                let truth = ["false", "true"]
                    .iter()
                    .position(|it| it.eq_ignore_ascii_case(word.0));
                operand.constant = truth.map(|it| Constant::Known(Value::Integer(it as i64)));
            }
            _ => operand.constant = Constant::of(expr, self.conn, self.catalog),
        }
        Some(operand)
    }
}

/// Takes off parentheses that hold a single value.
fn peel<'a>(mut expr: &'a Expr<'a>) -> &'a Expr<'a> {
    while let Expr::Parenthesized(inner) = expr
        && let [only] = &inner[..]
    {
        expr = only;
    }
    expr
}
