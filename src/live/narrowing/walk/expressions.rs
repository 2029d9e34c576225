//! Searches expressions for subqueries, aggregates and windows.

use sqlite3_parser::ast::{Expr, FunctionCallOrder, FunctionTail, Over, Window};

use super::Walk;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::scope::Scope;

impl<'a> Walk<'a> {
    pub(super) fn exprs(
        &mut self,
        exprs: impl IntoIterator<Item = &'a Expr<'a>>,
        scope: &Scope<'_>,
    ) -> Option<()> {
        exprs.into_iter().try_for_each(|it| self.expr(it, scope))
    }

    pub(super) fn expr(&mut self, expr: &'a Expr<'a>, scope: &Scope<'_>) -> Option<()> {
        self.deeper(|walk| match expr {
            Expr::Literal(_) | Expr::Variable(_) => Some(()),
            Expr::Id(_) | Expr::Name(_) | Expr::Qualified(..) | Expr::DoublyQualified(..) => {
                let depth = scope.resolve(expr)?.map_or(0, |it| it.depth);
                walk.outermost = walk.outermost.min(depth);
                Some(())
            }
            Expr::Cast { expr: inner, .. }
            | Expr::Collate(inner, _)
            | Expr::IsNull(inner)
            | Expr::NotNull(inner)
            | Expr::Unary(_, inner) => walk.expr(inner, scope),
            Expr::Binary(left, _, right) => walk.exprs([*left, *right], scope),
            Expr::Between {
                lhs, start, end, ..
            } => walk.exprs([*lhs, *start, *end], scope),
            Expr::Like {
                lhs, rhs, escape, ..
            } => walk.exprs([*lhs, *rhs].into_iter().chain(*escape), scope),
            Expr::Parenthesized(inner) => walk.exprs(inner, scope),
            Expr::Case {
                base,
                when_then_pairs,
                else_expr,
            } => {
                let pairs = when_then_pairs.iter().flat_map(|(when, then)| [when, then]);
                walk.exprs(pairs.chain(*base).chain(*else_expr), scope)
            }
            Expr::InList { lhs, rhs, .. } => {
                walk.exprs(rhs.unwrap_or_default().iter().chain([*lhs]), scope)
            }
            Expr::InSelect { lhs, rhs, .. } => {
                walk.select(rhs, Some(scope))?;
                walk.expr(lhs, scope)
            }
            Expr::InTable { lhs, rhs, args, .. } => {
                walk.named(rhs, Some(scope))?;
                walk.exprs(args.unwrap_or_default().iter().chain([*lhs]), scope)
            }
            Expr::Exists(select) | Expr::Subquery(select) => {
                walk.select(select, Some(scope)).map(drop)
            }
            Expr::FunctionCallStar { name, filter_over } => {
                walk.call(name.0, &[], None, filter_over.as_ref(), scope)
            }
            Expr::FunctionCall {
                name,
                args,
                order_by,
                filter_over,
                ..
            } => walk.call(
                name.0,
                args.unwrap_or_default(),
                order_by.as_ref(),
                filter_over.as_ref(),
                scope,
            ),
            Expr::Raise(..) => None,
        })
    }

    pub(super) fn window(&mut self, window: &'a Window<'a>, scope: &Scope<'_>) -> Option<()> {
        let order = window
            .order_by
            .unwrap_or_default()
            .iter()
            .map(|it| &it.expr);
        self.exprs(order.chain(window.partition_by.unwrap_or_default()), scope)
    }

    fn call(
        &mut self,
        function: &str,
        arguments: &'a [Expr<'a>],
        order: Option<&'a FunctionCallOrder<'a>>,
        tail: Option<&'a FunctionTail<'a>>,
        scope: &Scope<'_>,
    ) -> Option<()> {
        let order = match order {
            None => &[][..],
            Some(FunctionCallOrder::SortList(terms)) => terms,
            #[allow(
                unreachable_patterns,
                reason = "a feature of the parser adds WITHIN GROUP"
            )]
            Some(_) => return None,
        };
        let before = std::mem::replace(&mut self.outermost, scope.depth);
        let others = order
            .iter()
            .map(|it| &it.expr)
            .chain(tail.and_then(|it| it.filter_clause));
        self.exprs(arguments.iter().chain(others), scope)?;
        match tail.and_then(|it| it.over_clause) {
            Some(over) => {
                scope.has_window.set(true);
                if let Over::Window(window) = over {
                    self.window(window, scope)?;
                }
            }
            None if self.catalog.is_scalar(&name(function), arguments.len()) => {}
            // An aggregate over an enclosing query's columns belongs to that query.
            None => (scope.outwards().take_while(|it| it.depth >= self.outermost))
                .for_each(|it| it.is_aggregate.set(true)),
        }
        self.outermost = self.outermost.min(before);
        Some(())
    }
}
