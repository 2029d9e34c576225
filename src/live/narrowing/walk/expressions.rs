//! Searches expressions for subqueries, aggregates and windows.

use sqlite3_parser::ast::{
    Expr, FrameBound, FrameClause, FunctionCallOrder, FunctionTail, Literal, Over, SortedColumn,
    Window,
};

use super::Walk;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::scope::{NotFound, Scope};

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
            Expr::Literal(
                Literal::CurrentDate | Literal::CurrentTime | Literal::CurrentTimestamp,
            ) => {
                walk.volatile_calls += 1;
                Some(())
            }
            Expr::Literal(_) | Expr::Variable(_) => Some(()),
            Expr::Id(_)
            | Expr::Name(_)
            | Expr::Qualified(_, _)
            | Expr::DoublyQualified(_, _, _) => {
                let found = scope.resolve(expr)?;
                // It may be the alias of a result.
                walk.unrepeatable += usize::from(matches!(found, Err(NotFound::Unsure)));
                let depth = found.map_or(0, |it| it.depth);
                walk.outermost = walk.outermost.min(depth);
                Some(())
            }
            Expr::Cast {
                expr: inner,
                type_name: _,
            }
            | Expr::Collate(inner, _)
            | Expr::IsNull(inner)
            | Expr::NotNull(inner)
            | Expr::Unary(_, inner) => walk.expr(inner, scope),
            Expr::Binary(left, _, right) => walk.exprs([*left, *right], scope),
            Expr::Between {
                lhs,
                not: _,
                start,
                end,
            } => walk.exprs([*lhs, *start, *end], scope),
            Expr::Like {
                lhs,
                not: _,
                op,
                rhs,
                escape,
            } => {
                walk.unrepeatable +=
                    usize::from(!walk.catalog.matches_as_sqlite(*op, escape.is_some()));
                walk.exprs([*lhs, *rhs].into_iter().chain(*escape), scope)
            }
            Expr::Parenthesized(inner) => walk.exprs(inner, scope),
            Expr::Case {
                base,
                when_then_pairs,
                else_expr,
            } => {
                let pairs = when_then_pairs.iter().flat_map(|(when, then)| [when, then]);
                walk.exprs(pairs.chain(*base).chain(*else_expr), scope)
            }
            Expr::InList { lhs, not: _, rhs } => {
                walk.exprs(rhs.unwrap_or_default().iter().chain([*lhs]), scope)
            }
            Expr::InSelect { lhs, not: _, rhs } => {
                walk.select(rhs, Some(scope))?;
                walk.expr(lhs, scope)
            }
            Expr::InTable {
                lhs,
                not: _,
                rhs,
                args,
            } => {
                walk.named(rhs, Some(scope))?;
                walk.exprs(args.unwrap_or_default().iter().chain([*lhs]), scope)
            }
            Expr::Exists(select) | Expr::Subquery(select) => {
                // Which of several rows a value comes from may depend on the plan.
                walk.unrepeatable += usize::from(matches!(expr, Expr::Subquery(_)));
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
                distinctness: _,
            } => walk.call(
                name.0,
                args.unwrap_or_default(),
                order_by.as_ref(),
                filter_over.as_ref(),
                scope,
            ),
            Expr::Raise(_, _) => None,
        })
    }

    pub(super) fn window(&mut self, window: &'a Window<'a>, scope: &Scope<'_>) -> Option<()> {
        let Window {
            base: _,
            partition_by,
            order_by,
            frame_clause,
        } = window;
        if let Some(FrameClause {
            mode: _,
            start,
            end,
            exclude: _,
        }) = frame_clause
        {
            for bound in end.iter().chain([start]) {
                match bound {
                    FrameBound::Following(rows) | FrameBound::Preceding(rows) => {
                        self.expr(rows, scope)?
                    }
                    FrameBound::CurrentRow
                    | FrameBound::UnboundedFollowing
                    | FrameBound::UnboundedPreceding => {}
                }
            }
        }
        self.exprs(
            sort_keys(*order_by).chain(partition_by.unwrap_or_default()),
            scope,
        )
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
            None => None,
            Some(FunctionCallOrder::SortList(terms)) => Some(*terms),
            #[allow(
                unreachable_patterns,
                reason = "a feature of the parser adds WITHIN GROUP"
            )]
            Some(_) => return None,
        };
        let (filter, over) = match tail {
            Some(FunctionTail {
                filter_clause,
                over_clause,
            }) => (*filter_clause, *over_clause),
            None => (None, None),
        };
        let before = std::mem::replace(&mut self.outermost, scope.depth);
        self.exprs(
            arguments.iter().chain(sort_keys(order)).chain(filter),
            scope,
        )?;
        match over {
            Some(over) => {
                scope.has_window.set(true);
                match over {
                    Over::Window(window) => self.window(window, scope)?,
                    Over::Name(_) => {}
                }
            }
            None if self.catalog.is_scalar(&name(function), arguments.len()) => {
                self.volatile_calls += usize::from(
                    !self
                        .catalog
                        .is_deterministic(&name(function), arguments.len()),
                );
            }
            // An aggregate over an enclosing query's columns belongs to that query.
            None => (scope.outwards().take_while(|it| it.depth >= self.outermost))
                .for_each(|it| it.is_aggregate.set(true)),
        }
        self.outermost = self.outermost.min(before);
        Some(())
    }
}

pub(super) fn sort_keys<'a>(
    terms: Option<&'a [SortedColumn<'a>]>,
) -> impl Iterator<Item = &'a Expr<'a>> {
    let terms = terms.unwrap_or_default().iter();
    terms.map(
        |SortedColumn {
             expr,
             order: _,
             nulls: _,
         }| expr,
    )
}
