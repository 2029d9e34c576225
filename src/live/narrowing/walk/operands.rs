//! The two sides of a comparison: what one constrains, and what the other offers.

use std::sync::Arc;

use sqlite3_parser::ast::{Expr, Operator};

use super::Walk;
use crate::change::{Name, Value};
use crate::live::dependency::WhyWhole;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::constant::Constant;
use crate::live::narrowing::facts::{Claim, Condition, Origin, Place};
use crate::live::narrowing::filter::Filter;
use crate::live::narrowing::printer::{Nul, Printed};
use crate::live::narrowing::scope::{Found, NotFound, Scope};
use crate::live::narrowing::subject::{Axis, Formula, Scale, Subject};
use crate::sqlite::Affinity;

/// A column of one use, or a formula over its columns.
pub(super) struct Target {
    /// The scope, and the source in it, to which the use belongs.
    pub depth: usize,
    pub source: usize,
    /// For a formula, the place is that of its first column.
    pub origin: Origin,
    pub subject: Subject,
    /// By which it is compared. `None` if we cannot tell.
    pub collation: Option<Name>,
    pub affinity: Affinity,
    /// It is a bare column, which is all that lookups can compare.
    pub is_plain: bool,
    /// Why no condition on it is a fact.
    pub hindrance: Option<WhyWhole>,
}

#[derive(Default)]
pub(super) struct Operand {
    /// What the other side constrains.
    pub target: Option<Target>,
    /// What this side offers to the other.
    pub place: Option<Place>,
    pub constant: Option<Constant>,
    /// The values that a column of `json_each` can have, beside NULL.
    pub list: Option<Constant>,
    /// These let the constant decide how the two sides are compared.
    pub has_cast: bool,
    pub has_collation: bool,
    /// It calls a function that is not deterministic.
    pub is_volatile: bool,
    /// Of a subquery, which must give a row.
    pub claims: Vec<Claim>,
}

impl Target {
    pub fn claim(&self, condition: Condition) -> Claim {
        let condition = match (self.hindrance, condition) {
            (Some(why), _) => Condition::Hindered(why),
            // The padding that a missing row leaves could meet the filter.
            (None, Condition::Filter(it)) if self.origin.is_padded && !it.rejects_null() => {
                Condition::Hindered(WhyWhole::OuterJoin)
            }
            (None, condition) => condition,
        };
        Claim {
            depth: self.depth,
            source: self.source,
            table_use: self.origin.place.table_use,
            condition,
        }
    }

    /// For a filter that can tell apart values which the column calls equal.
    pub fn exact_claim(&self, filter: Filter) -> Claim {
        self.claim(match self.origin.is_merged {
            true => Condition::Hindered(WhyWhole::Subquery),
            false => Condition::Filter(filter),
        })
    }
}

impl<'a> Walk<'a> {
    pub(super) fn operand(&mut self, expr: &'a Expr<'a>, scope: &Scope<'_>) -> Option<Operand> {
        let expr = peel(expr);
        if let Expr::Subquery(select) = expr {
            // Which of several rows it gives may depend on the plan.
            self.unrepeatable += 1;
            let selected = self.select(select, Some(scope))?;
            let origin = selected.relation.fields.first().and_then(|it| it.origin);
            return Some(Operand {
                place: origin.map(|it| it.place),
                claims: selected.claims,
                ..Operand::default()
            });
        }
        let volatile_calls = self.volatile_calls;
        self.expr(expr, scope)?;
        let mut operand = Operand {
            is_volatile: self.volatile_calls > volatile_calls,
            ..Operand::default()
        };
        match (expr, scope.resolve(expr)) {
            (_, Some(Ok(found))) => operand = self.column(found),
            (Expr::Id(word), Some(Err(NotFound::Absent))) => {
                let truth = ["false", "true"]
                    .iter()
                    .position(|it| it.eq_ignore_ascii_case(word.0));
                operand.constant = truth.map(|it| Constant::Known(Value::Integer(it as i64)));
            }
            _ => match Printed::constant(expr, Nul::Kept, self.catalog) {
                Some(printed) => {
                    (operand.has_cast, operand.has_collation) =
                        (printed.has_cast, printed.has_collation);
                    operand.constant = Constant::of(printed, self.conn, self.catalog);
                }
                None => operand.target = self.target(expr, scope),
            },
        }
        Some(operand)
    }

    pub(super) fn constant(&self, expr: &'a Expr<'a>) -> Option<Constant> {
        Constant::of(
            Printed::constant(peel(expr), Nul::Kept, self.catalog)?,
            self.conn,
            self.catalog,
        )
    }

    pub(super) fn column(&self, found: Found) -> Operand {
        Operand {
            target: self.column_target(found),
            place: found.origin.map(|it| it.place),
            list: found.list.map(|it| self.lists[it].clone()),
            ..Operand::default()
        }
    }

    pub(super) fn target(&self, expr: &'a Expr<'a>, scope: &Scope<'_>) -> Option<Target> {
        let (inner, collation) = without_collation(expr);
        let mut target = match scope.resolve(inner) {
            Some(found) => self.column_target(found.ok()?)?,
            None => self.formula_target(inner, scope)?,
        };
        if let Some(collation) = collation {
            self.collate(&mut target, collation);
        }
        Some(target)
    }

    pub(super) fn collate(&self, target: &mut Target, collation: Name) {
        if !self.catalog.is_plain_collation(&collation) {
            target.hindrance = Some(WhyWhole::Collation);
        }
        target.collation = target.collation.take().and(Some(collation));
        target.is_plain = false;
    }

    /// How a constant sorts among the target's values, if the target alone decides that.
    pub(super) fn scale(&self, target: &Target, constant: &Operand) -> Option<Scale> {
        let is_numeric = target.affinity.is_numeric();
        let axis = self
            .axis(target)
            .filter(|_| !constant.has_collation && (is_numeric || !constant.has_cast))?;
        Some(Scale {
            axis,
            affinity: target.affinity,
        })
    }

    pub(super) fn axis(&self, target: &Target) -> Option<Axis> {
        Some(Axis {
            subject: target.subject.clone(),
            order: self.catalog.order(target.collation.as_ref()?),
            reads_as_text: false,
        })
    }

    fn column_target(&self, found: Found) -> Option<Target> {
        let origin = found.origin?;
        let column = self.facts.column(origin.place);
        Some(Target {
            depth: found.depth,
            source: found.source,
            origin,
            subject: Subject::Column(column.name.clone()),
            collation: Some(column.collation.clone()),
            affinity: column.affinity,
            is_plain: true,
            hindrance: column
                .hindrance
                .or((!origin.passes_conditions).then_some(WhyWhole::Subquery)),
        })
    }

    fn formula_target(&self, expr: &'a Expr<'a>, scope: &Scope<'_>) -> Option<Target> {
        let printed = Printed::formula(expr, self.catalog)?;
        let parts = printed
            .columns
            .iter()
            .map(|it| self.column_target(scope.resolve(it)?.ok()?));
        let parts: Vec<_> = parts.collect::<Option<_>>()?;
        let first = parts.first()?;
        let row = |it: &Target| (it.depth, it.source, it.origin.place.table_use);
        if parts.iter().any(|it| row(it) != row(first)) {
            return None;
        }
        let formula = Formula {
            sql: printed.sql,
            columns: parts
                .iter()
                .flat_map(|it| it.subject.columns())
                .cloned()
                .collect(),
            reads_times: printed.reads_times,
            is_utf8: self.catalog.is_utf8,
        };
        let is_merged = parts.iter().any(|it| it.origin.is_merged);
        // A CAST has an affinity, and like a plus sign it passes on the collation of its column.
        let is_bare = matches!(expr, Expr::FunctionCall { .. } | Expr::Binary(..));
        Some(Target {
            origin: Origin {
                is_padded: parts.iter().any(|it| it.origin.is_padded),
                ..first.origin
            },
            subject: Subject::Formula(Arc::new(formula)),
            collation: is_bare.then(|| "BINARY".into()),
            affinity: Affinity::Blob,
            is_plain: false,
            hindrance: (parts.iter().find_map(|it| it.hindrance))
                .or(is_merged.then_some(WhyWhole::Subquery)),
            ..*first
        })
    }
}

/// Takes off parentheses that hold a single value.
pub(super) fn peel<'a>(mut expr: &'a Expr<'a>) -> &'a Expr<'a> {
    while let Expr::Parenthesized(inner) = expr
        && let [only] = &inner[..]
    {
        expr = only;
    }
    expr
}

pub(super) fn without_collation<'a>(expr: &'a Expr<'a>) -> (&'a Expr<'a>, Option<Name>) {
    match peel(expr) {
        Expr::Collate(inner, collation) => (peel(inner), Some(name(collation))),
        other => (other, None),
    }
}

/// The operands of a chain of ANDs or of ORs, in their order.
pub(super) fn chain<'a>(expr: &'a Expr<'a>, joiner: Operator) -> Vec<&'a Expr<'a>> {
    let (mut pending, mut links) = (vec![expr], Vec::new());
    while let Some(next) = pending.pop() {
        match peel(next) {
            Expr::Binary(left, operator, right) if *operator == joiner => {
                pending.extend([*right, *left])
            }
            link => links.push(link),
        }
    }
    links
}
