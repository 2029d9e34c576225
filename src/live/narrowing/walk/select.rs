//! A SELECT as a whole, and what its result columns are.

use sqlite3_parser::ast::{
    As, CompoundOperator, CompoundSelect, Distinctness, Expr, Limit, Literal, OneSelect,
    ResultColumn, Select, SelectBody, SortedColumn, WindowDef, With,
};

use super::Walk;
use super::conditions::Claim;
use super::expressions::sort_keys;
use crate::change::Name;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::facts::{Origin, Place};
use crate::live::narrowing::scope::{Field, Relation, Scope};
use crate::sqlite::ROWID_NAMES;

pub(super) struct Selected {
    pub relation: Relation,
    /// What must hold of the enclosing queries' columns for it to give any row.
    pub claims: Vec<Claim>,
}

impl<'a> Walk<'a> {
    pub(super) fn select(
        &mut self,
        select: &'a Select<'a>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Selected> {
        let Select {
            with,
            body,
            order_by,
            limit,
        } = select;
        let SelectBody { select, compounds } = body;
        let mut context = self.context.clone();
        // SQLite lets a common table name itself with or without RECURSIVE.
        if let Some(With { recursive: _, ctes }) = with {
            context.withs.push(ctes);
        }
        self.in_context(context, |walk| {
            let mut selected = walk.block(select, *order_by, outer)?;
            for CompoundSelect { operator, select } in compounds.iter().flatten() {
                use CompoundOperator::{Except, Intersect, Union, UnionAll};
                let (Union | UnionAll | Except | Intersect) = operator;
                walk.block(select, None, outer)?;
                selected.relation.change_origins(|_| None);
                selected.claims.clear();
            }
            if let Some(Limit { expr, offset }) = limit {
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

    fn block(
        &mut self,
        block: &'a OneSelect<'a>,
        order: Option<&'a [SortedColumn<'a>]>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Selected> {
        let mut scope = Scope::inside(outer);
        let order = sort_keys(order);
        let OneSelect::Select {
            distinctness: None | Some(Distinctness::All | Distinctness::Distinct),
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

        let mut claims = match from {
            Some(from) => self.sources(from, &mut scope)?,
            None => Vec::new(),
        };
        if let Some(condition) = where_clause {
            claims.extend(self.claims(condition, &scope)?);
        }
        let mut claims = self.settle(claims, &scope);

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

fn own_origin(expr: &Expr<'_>, scope: &Scope<'_>) -> Option<Origin> {
    let found = scope.resolve(expr)?.ok()?;
    found.origin.filter(|_| found.depth == scope.depth)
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
