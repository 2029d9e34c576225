//! A SELECT as a whole, and what its result columns are.

use sqlite3_parser::ast::{
    As, CompoundOperator, CompoundSelect, Distinctness, Expr, Limit, Literal, OneSelect,
    ResultColumn, Select, SelectBody, SortedColumn, WindowDef, With,
};

use super::Walk;
use super::expressions::sort_keys;
use crate::change::Name;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::facts::{Claim, Origin, Place};
use crate::live::narrowing::scope::{Field, Found, Relation, Scope};
use crate::sqlite::ROWID_NAMES;

pub(super) struct Selected {
    pub relation: Relation,
    /// What must hold of the enclosing queries' columns for it to give any row.
    pub claims: Vec<Claim>,
}

impl<'a> Walk<'a> {
    pub(super) fn select(
        &mut self,
        whole: &'a Select<'a>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Selected> {
        let Select {
            with,
            body,
            order_by,
            limit,
        } = whole;
        let SelectBody { select, compounds } = body;
        let mut context = self.context.clone();
        // SQLite lets a common table name itself with or without RECURSIVE.
        if let Some(With { recursive: _, ctes }) = with {
            context.withs.push(ctes);
        }
        let page = Some(whole).filter(|_| limit.is_some() && compounds.is_none());
        self.in_context(context, |walk| {
            let mut selected = walk.block(select, *order_by, page, outer)?;
            for CompoundSelect { operator, select } in compounds.iter().flatten() {
                use CompoundOperator::{Except, Intersect, Union, UnionAll};
                let (Union | UnionAll | Except | Intersect) = operator;
                walk.block(select, None, None, outer)?;
                walk.unrepeatable += 1;
                selected.relation.forget_origins();
                selected.claims.clear();
            }
            if let Some(Limit { expr, offset }) = limit {
                walk.unrepeatable += 1;
                walk.exprs(offset.iter().chain([expr]), &Scope::blind(outer))?;
                (selected.relation).change_origins(|it| {
                    Some(Origin {
                        passes_conditions: false,
                        ..it
                    })
                });
            }
            Some(selected)
        })
    }

    /// `page` is the whole SELECT, if it has a LIMIT and no other block.
    fn block(
        &mut self,
        block: &'a OneSelect<'a>,
        order: Option<&'a [SortedColumn<'a>]>,
        page: Option<&'a Select<'a>>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Selected> {
        let mut scope = Scope::inside(outer);
        let order = sort_keys(order);
        let OneSelect::Select {
            distinctness: distinctness @ (None | Some(Distinctness::All | Distinctness::Distinct)),
            columns,
            from,
            where_clause,
            group_by,
            having,
            window_clause,
        } = block
        else {
            let OneSelect::Values(rows) = block else {
                return None;
            };
            self.exprs(rows.iter().flatten().chain(order), &scope)?;
            return Some(Selected {
                relation: Relation::unknown(),
                claims: Vec::new(),
            });
        };
        let results = columns.iter().filter_map(|it| match it {
            ResultColumn::Expr(expr, alias) => Some((expr, alias)),
            ResultColumn::Star | ResultColumn::TableStar(_) => None,
        });
        scope.aliases = results.clone().filter_map(|it| alias(it.1)).collect();

        let before = (self.unrepeatable, self.volatile_calls);
        let outermost = std::mem::replace(&mut self.outermost, scope.depth);
        let mut claims = match from {
            Some(from) => self.sources(from, &mut scope)?,
            None => Vec::new(),
        };
        if let Some(condition) = where_clause {
            claims.extend(self.claims(condition, &scope)?);
        }
        let mut claims = self.settle(claims, &scope);
        let is_repeatable =
            before == (self.unrepeatable, self.volatile_calls) && self.outermost == scope.depth;
        self.outermost = self.outermost.min(outermost);

        let groups = group_by.unwrap_or_default();
        self.exprs(
            results
                .map(|it| it.0)
                .chain(groups)
                .chain(*having)
                .chain(order),
            &scope,
        )?;
        for WindowDef { name: _, window } in window_clause.unwrap_or_default() {
            self.window(window, &scope)?;
        }
        let is_aggregate = scope.is_aggregate.get() || !groups.is_empty() || having.is_some();
        if is_aggregate {
            claims.clear();
        }
        let is_merged = is_aggregate || *distinctness == Some(Distinctness::Distinct);
        let is_row_by_row = !is_merged && !scope.has_window.get() && window_clause.is_none();
        self.unrepeatable += usize::from(!is_row_by_row);
        if let Some(page) = page {
            self.add_page(page, columns, is_repeatable && is_row_by_row, &scope);
        }

        let grouped: Vec<Place> = groups
            .iter()
            .filter_map(|it| grouped(it, columns, &scope))
            .collect();
        let mut relation = result(columns, &scope);
        relation.change_origins(|origin| {
            // A filter may drop whole groups, but must not change what a group or a window holds.
            let is_free =
                !scope.has_window.get() && (!is_aggregate || grouped.contains(&origin.place));
            Some(Origin {
                passes_conditions: origin.passes_conditions && is_free,
                is_merged: origin.is_merged || is_merged,
                ..origin
            })
        });
        Some(Selected { relation, claims })
    }
}

pub(super) fn alias(alias: &Option<As<'_>>) -> Option<Name> {
    alias
        .as_ref()
        .map(|(As::As(it) | As::Elided(it))| name(it.0))
}

fn result(columns: &[ResultColumn<'_>], scope: &Scope<'_>) -> Relation {
    let mut relation = Relation::default();
    for column in columns {
        let more = match column {
            ResultColumn::Star => scope.expand(None),
            ResultColumn::TableStar(table) => scope.expand(Some(&name(table.0))),
            ResultColumn::Expr(expr, given) => {
                let name = alias(given).or_else(|| implied_name(expr));
                relation.fields.push(Field {
                    name,
                    origin: own_origin(expr, scope),
                    list: own_column(expr, scope).and_then(|it| it.list),
                });
                continue;
            }
        };
        relation.fields.extend(more.fields);
        if more.is_partial {
            relation.is_partial = true;
            break;
        }
    }
    relation.with_sure_names()
}

/// The name of a result without an alias. `None` is the text of the expression, or one of the rowid.
fn implied_name(expr: &Expr<'_>) -> Option<Name> {
    let spelling = match expr {
        Expr::Id(column) => column.0,
        Expr::Name(column) | Expr::Qualified(_, column) | Expr::DoublyQualified(_, _, column) => {
            column.0
        }
        Expr::Collate(inner, _) => return implied_name(inner),
        Expr::Parenthesized(inner) => return implied_name(inner.first()?),
        _ => return None,
    };
    Some(name(spelling)).filter(|name| !ROWID_NAMES.iter().any(|it| name.is(it)))
}

fn own_column(expr: &Expr<'_>, scope: &Scope<'_>) -> Option<Found> {
    scope
        .resolve(expr)?
        .ok()
        .filter(|it| it.depth == scope.depth)
}

fn own_origin(expr: &Expr<'_>, scope: &Scope<'_>) -> Option<Origin> {
    own_column(expr, scope)?.origin
}

/// The column that a term of GROUP BY is, by its name or by its number.
fn grouped(term: &Expr<'_>, columns: &[ResultColumn<'_>], scope: &Scope<'_>) -> Option<Place> {
    let Expr::Literal(Literal::Numeric(number)) = term else {
        return Some(own_origin(term, scope)?.place);
    };
    let leading = columns.get(..number.parse().ok()?)?;
    match (
        leading
            .iter()
            .all(|it| matches!(it, ResultColumn::Expr(_, _))),
        leading.last()?,
    ) {
        (true, ResultColumn::Expr(expr, _)) => Some(own_origin(expr, scope)?.place),
        _ => None,
    }
}
