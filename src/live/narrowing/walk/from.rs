//! A FROM clause: its tables, views and subqueries, and the joins between them.

use std::ops::Range;

use sqlite3_parser::ast::{
    Expr, FromClause, JoinConstraint, JoinOperator, JoinType, QualifiedName, SelectTable, Stmt,
};

use super::conditions::{Claim, Operand};
use super::select::alias;
use super::{Context, Walk, parse};
use crate::change::Name;
use crate::live::narrowing::catalog::{Object, Stored, name};
use crate::live::narrowing::facts::{Origin, Place};
use crate::live::narrowing::scope::{Field, Found, Relation, Scope, Source};

/// SQLite joins at most 64 tables, but a statement can have many joins.
const MAX_USES: usize = 256;

/// How a source is joined to those before it.
struct Join<'a> {
    kind: JoinType,
    on: Option<&'a Expr<'a>>,
    /// The pairs of columns that USING or NATURAL compares.
    pairs: Vec<[Found; 2]>,
    uses: Range<usize>,
}

impl<'a> Walk<'a> {
    /// Fills the scope, and gives the claims of the inner joins.
    pub(super) fn sources(
        &mut self,
        from: Option<&'a FromClause<'a>>,
        scope: &mut Scope<'_>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Vec<Claim>> {
        let first = from
            .and_then(|it| it.select)
            .map(|it| (it, JoinOperator::Comma, None));
        let joined = from.into_iter().flat_map(|it| it.joins.iter().flatten());
        let joined = joined.map(|it| (&it.table, it.operator, it.constraint.as_ref()));
        let mut joins = Vec::new();
        for (table, operator, constraint) in first.into_iter().chain(joined) {
            joins.push(self.join(table, operator, constraint, scope, outer)?);
        }
        let has_right_join = joins.iter().any(|it| it.kind.contains(JoinType::RIGHT));
        if has_right_join {
            scope
                .sources
                .iter_mut()
                .for_each(|it| it.relation.change_origins(|_| None));
        }

        let mut of_inner_joins = Vec::new();
        for (index, join) in joins.into_iter().enumerate() {
            let mut claims = join
                .on
                .map_or(Some(Vec::new()), |on| self.claims(on, scope))?;
            for pair in join.pairs {
                claims.extend(self.compare(pair.map(Operand::column), false));
            }
            match join.kind.contains(JoinType::LEFT) {
                _ if has_right_join => {}
                true => self.left_join(claims, scope.depth, index, join.uses),
                false => of_inner_joins.extend(claims),
            }
        }
        Some(of_inner_joins)
    }

    /// The ON of a left join filters only its right side.
    fn left_join(&mut self, claims: Vec<Claim>, depth: usize, source: usize, uses: Range<usize>) {
        let mut if_inner = Vec::new();
        for claim in claims.into_iter().filter(|it| it.depth == depth) {
            match claim.source == source {
                true => self.facts.add(claim.origin, claim.condition),
                false => if_inner.push((claim.origin, claim.condition)),
            }
        }
        self.facts.add_left_join(uses, if_inner);
    }

    fn join(
        &mut self,
        table: &'a SelectTable<'a>,
        operator: JoinOperator,
        constraint: Option<&'a JoinConstraint<'a>>,
        scope: &mut Scope<'_>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Join<'a>> {
        let kind = match operator {
            JoinOperator::TypedJoin(Some(kind)) => kind,
            _ => JoinType::INNER,
        };
        let first_use = self.facts.uses.len();
        let mut source = self.source(table, outer)?;
        if kind.contains(JoinType::LEFT) {
            source.relation.change_origins(|it| {
                Some(Origin {
                    is_padded: true,
                    ..it
                })
            });
        }
        let mut join = Join {
            kind,
            on: None,
            pairs: Vec::new(),
            uses: first_use..self.facts.uses.len(),
        };
        match constraint {
            Some(JoinConstraint::On(on)) => join.on = Some(on),
            Some(JoinConstraint::Using(names)) => {
                source.merged = names.iter().map(|it| name(it.0)).collect()
            }
            None => {}
        }
        if kind.contains(JoinType::NATURAL) {
            let is_shared = |name: &Name| {
                scope
                    .sources
                    .iter()
                    .any(|it| it.relation.field(name).is_some())
            };
            let names = source
                .relation
                .fields
                .iter()
                .filter_map(|it| it.name.clone());
            source.merged = names.filter(is_shared).collect();
        }
        scope.has_merges |= kind.contains(JoinType::NATURAL) || !source.merged.is_empty();
        for name in &source.merged {
            let origin = source.relation.field(name).and_then(|it| it.origin);
            let right = Found {
                depth: scope.depth,
                source: scope.sources.len(),
                origin,
            };
            join.pairs
                .extend(scope.find(None, None, name).map(|left| [left, right]));
        }
        scope.sources.push(source);
        Some(join)
    }

    fn source(&mut self, table: &'a SelectTable<'a>, outer: Option<&Scope<'_>>) -> Option<Source> {
        let (mut source, given) = match table {
            SelectTable::Table(table, given, _) => (self.named(table, outer)?, given),
            SelectTable::TableCall(table, arguments, given) => {
                self.exprs(arguments.unwrap_or_default(), &Scope::blind(outer))?;
                (self.named(table, outer)?, given)
            }
            SelectTable::Select(select, given) => {
                let relation = self.select(select, outer)?.relation;
                (
                    Source {
                        relation,
                        ..Source::default()
                    },
                    given,
                )
            }
            // Joins in parentheses lend their names outwards by rules of their own.
            SelectTable::Sub(from, _) => {
                let blind = Scope::blind(outer);
                self.deeper(|walk| {
                    walk.sources(Some(from), &mut Scope::blind(Some(&blind)), Some(&blind))
                })?;
                return Some(Source {
                    relation: Relation::unknown(),
                    ..Source::default()
                });
            }
        };
        source.name = alias(given).or(source.name);
        Some(source)
    }

    pub(super) fn named(
        &mut self,
        table: &QualifiedName<'_>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Source> {
        let (database, name) = (
            table.db_name.as_ref().map(|it| name(it.0)),
            name(table.name.0),
        );
        let mut source = Source {
            name: Some(name.clone()),
            ..Source::default()
        };
        if database.is_none()
            && let Some(relation) = self.common_table(&name, outer)
        {
            return Some(Source {
                relation: relation?,
                ..source
            });
        }
        let database = database.as_ref().or(self.context.database.as_ref());
        source.relation = match self.catalog.find(self.conn, database, &name).ok()? {
            Object::Table(stored) => {
                source.database = stored.name.database.clone();
                self.add_use(stored)?
            }
            Object::View {
                database,
                sql,
                columns,
            } => {
                let Stmt::CreateView { select, .. } = parse(self.arena, &sql)? else {
                    return None;
                };
                let database = Some(database).filter(|it| !it.is("temp"));
                let context = Context {
                    database,
                    ..Context::default()
                };
                self.in_context(context, |walk| walk.select(select, None))?
                    .relation
                    .renamed(columns)
            }
            Object::Other => Relation::unknown(),
        };
        Some(source)
    }

    /// The outer `None` is for a name that no WITH defines.
    fn common_table(
        &mut self,
        wanted: &Name,
        outer: Option<&Scope<'_>>,
    ) -> Option<Option<Relation>> {
        let mut withs = self.context.withs.iter().enumerate().rev();
        let (level, table) = withs.find_map(|(level, tables)| {
            Some((
                level,
                tables.iter().find(|it| name(it.tbl_name.0) == *wanted)?,
            ))
        })?;
        if self.context.open.iter().any(|&it| std::ptr::eq(it, table)) {
            return Some(Some(Relation::unknown()));
        }
        let mut context = self.context.clone();
        context.withs.truncate(level + 1);
        context.open.push(table);
        let selected = self.in_context(context, |walk| {
            walk.select(table.select, Some(&Scope::blind(outer)))
        });
        Some(selected.map(|selected| {
            match table.columns {
                Some(columns) => selected
                    .relation
                    .renamed(columns.iter().map(|it| name(it.col_name.0)).collect()),
                None => selected.relation,
            }
        }))
    }

    fn add_use(&mut self, table: Stored) -> Option<Relation> {
        let table_use = self.facts.uses.len();
        let origin = |column: usize| {
            let place = Place { table_use, column };
            let origin = Origin {
                place,
                passes_conditions: true,
                is_padded: false,
            };
            table.columns[column].can_be_key.then_some(origin)
        };
        let field = |column: usize| Field {
            name: Some(table.columns[column].name.clone()),
            origin: origin(column),
        };
        let relation = Relation {
            fields: (0..table.declared_columns).map(field).collect(),
            is_partial: false,
            rowid: table.rowid.and_then(origin),
        };
        self.facts.uses.push(table);
        (table_use < MAX_USES).then_some(relation)
    }
}
