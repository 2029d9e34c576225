//! A FROM clause: its tables, views and subqueries, and the joins between them.

use std::ops::Range;

use sqlite3_parser::ast::{
    CommonTableExpr, Expr, FromClause, JoinConstraint, JoinOperator, JoinType, JoinedSelectTable,
    QualifiedName, SelectTable, Stmt,
};

use super::select::alias;
use super::{Context, Walk, parse};
use crate::change::Name;
use crate::live::dependency::WhyWhole;
use crate::live::narrowing::catalog::{Object, Stored, name};
use crate::live::narrowing::constant::Constant;
use crate::live::narrowing::facts::{Claim, Origin, Place};
use crate::live::narrowing::scope::{Field, Found, Relation, Scope, Source};

/// SQLite joins at most 64 tables, but a statement can have many joins.
const MAX_USES: usize = 256;

const KNOWN_JOINS: JoinType = (JoinType::INNER.union(JoinType::CROSS))
    .union(JoinType::LEFT.union(JoinType::RIGHT))
    .union(JoinType::OUTER.union(JoinType::NATURAL));

/// One item of a FROM clause, as it is written.
struct Item<'a> {
    table: &'a SelectTable<'a>,
    kind: JoinType,
    constraint: Option<&'a JoinConstraint<'a>>,
}

/// How an item is joined to those before it.
struct Join<'a> {
    kind: JoinType,
    on: Option<&'a Expr<'a>>,
    /// The pairs of columns that USING or NATURAL compares.
    pairs: Vec<[Found; 2]>,
    /// The item's positions in the scope, and its uses of tables.
    sources: Range<usize>,
    uses: Range<usize>,
}

impl<'a> Walk<'a> {
    /// Fills the scope, and gives the claims of the inner joins.
    pub(super) fn sources(
        &mut self,
        from: &'a FromClause<'a>,
        scope: &mut Scope<'_>,
    ) -> Option<Vec<Claim>> {
        let (mut joins, first_use) = (Vec::new(), self.facts.uses.len());
        for item in self.items(from)? {
            joins.push(self.join(item, scope)?);
        }
        // SQLite merges the columns of a nested join by rules of its own.
        if scope.has_merges && scope.sources.iter().any(|it| it.is_nested) {
            return None;
        }
        let has_right_join = joins.iter().any(|it| it.kind.contains(JoinType::RIGHT));
        if has_right_join {
            scope
                .sources
                .iter_mut()
                .for_each(|it| it.relation.forget_origins());
            self.facts
                .hinder(first_use..self.facts.uses.len(), WhyWhole::OuterJoin);
        }

        let mut of_inner_joins = Vec::new();
        for join in joins {
            let mut claims = join
                .on
                .map_or(Some(Vec::new()), |on| self.claims(on, scope))?;
            for pair in &join.pairs {
                claims.extend(self.compare(pair.map(|it| self.column(it)), false));
            }
            match join.kind.contains(JoinType::LEFT) {
                _ if has_right_join => {}
                true => self.left_join(claims, scope.depth, join),
                false => of_inner_joins.extend(claims),
            }
        }
        Some(of_inner_joins)
    }

    /// The ON of a left join filters only its right side.
    fn left_join(&mut self, claims: Vec<Claim>, depth: usize, join: Join<'_>) {
        let mut if_inner = Vec::new();
        for claim in claims.into_iter().filter(|it| it.depth == depth) {
            match join.sources.contains(&claim.source) {
                true => self.facts.add(claim.table_use, claim.condition),
                false => if_inner.push((claim.table_use, claim.condition)),
            }
        }
        self.facts.add_left_join(join.uses, if_inner);
    }

    /// As in SQLite, parentheses around the first items mean nothing unless they have an alias.
    fn items(&mut self, from: &'a FromClause<'a>) -> Option<Vec<Item<'a>>> {
        // Its one other field is private to the parser.
        let FromClause { select, joins, .. } = from;
        let mut items = match (*select)? {
            SelectTable::Sub(inner, None) => self.deeper(|walk| walk.items(inner))?,
            table => vec![Item {
                table,
                kind: JoinType::INNER,
                constraint: None,
            }],
        };
        for JoinedSelectTable {
            operator,
            table,
            constraint,
        } in joins.iter().flatten()
        {
            let kind = match *operator {
                JoinOperator::Comma | JoinOperator::TypedJoin(None) => JoinType::INNER,
                JoinOperator::TypedJoin(Some(kind)) => {
                    KNOWN_JOINS.contains(kind).then_some(kind)?
                }
            };
            items.push(Item {
                table,
                kind,
                constraint: constraint.as_ref(),
            });
        }
        Some(items)
    }

    fn join(&mut self, item: Item<'a>, scope: &mut Scope<'_>) -> Option<Join<'a>> {
        let Item {
            table,
            kind,
            constraint,
        } = item;
        let (first_source, first_use) = (scope.sources.len(), self.facts.uses.len());
        let mut sources = self.sources_of(table, scope.outer)?;
        for source in sources.iter_mut().filter(|_| kind.contains(JoinType::LEFT)) {
            (source.relation).change_origins(|it| {
                Some(Origin {
                    is_padded: true,
                    ..it
                })
            });
        }

        let right = sources.first_mut()?;
        let mut on = None;
        match constraint {
            Some(JoinConstraint::On(condition)) => on = Some(condition),
            Some(JoinConstraint::Using(names)) => {
                right.merged = names.iter().map(|it| name(it.0)).collect()
            }
            None if kind.contains(JoinType::NATURAL) => {
                let is_shared = |name: &Name| {
                    (scope.sources.iter()).any(|it| it.relation.field(name).is_some())
                };
                let names = right.relation.fields.iter().flat_map(|it| it.name.clone());
                right.merged = names.filter(is_shared).collect();
            }
            None => {}
        }
        scope.has_merges |= kind.contains(JoinType::NATURAL) || !right.merged.is_empty();
        let pair = |name: &Name| {
            let found = Found {
                depth: scope.depth,
                source: first_source,
                origin: right.relation.field(name)?.origin,
                list: right.relation.field(name)?.list,
            };
            Some([scope.find(None, None, name).ok()?, found])
        };
        let pairs = right.merged.iter().filter_map(pair).collect();
        scope.sources.extend(sources);
        Some(Join {
            kind,
            on,
            pairs,
            sources: first_source..scope.sources.len(),
            uses: first_use..self.facts.uses.len(),
        })
    }

    /// Only a nested join has more than one.
    fn sources_of(
        &mut self,
        table: &'a SelectTable<'a>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Vec<Source>> {
        let (mut source, given) = match table {
            SelectTable::Table(table, given, _index) => (self.named(table, outer)?, given),
            SelectTable::TableCall(table, arguments, given) => {
                self.exprs(arguments.unwrap_or_default(), &Scope::blind(outer))?;
                match self.list(table, arguments.unwrap_or_default()) {
                    Some(source) => (source, given),
                    None => (self.named(table, outer)?, given),
                }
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
            SelectTable::Sub(from, None) => return self.deeper(|walk| walk.nested(from, outer)),
            SelectTable::Sub(_, Some(_)) => return None,
        };
        source.name = alias(given).or(source.name);
        Some(vec![source])
    }

    /// A call of `json_each` whose arguments are constants.
    fn list(&mut self, table: &QualifiedName<'_>, arguments: &'a [Expr<'a>]) -> Option<Source> {
        let function = name(table.name.0);
        let is_list = function.is("json_each")
            && table.db_name.is_none()
            && table.alias.is_none()
            && !self.catalog.is_taken(&function);
        self.lists.push(
            Constant::list(arguments, self.catalog).filter(|_| is_list && !arguments.is_empty())?,
        );
        Some(Source {
            name: Some(function),
            relation: Relation::of_list(self.lists.len() - 1),
            ..Source::default()
        })
    }

    /// A join in parentheses is a subquery whose sources can be named from outside it.
    fn nested(
        &mut self,
        from: &'a FromClause<'a>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Vec<Source>> {
        let mut scope = Scope::inside(outer);
        let claims = self.sources(from, &mut scope)?;
        self.settle(claims, &scope);
        for source in &mut scope.sources {
            (source.is_nested, source.relation.rowid) = (true, None);
        }
        // SQLite drops the alias of a lone table, and splits the other names at their dots.
        let has_dot = |it: &Source| it.name.iter().any(|it| it.contains('.'));
        let is_plain = scope.sources.len() > 1 && !scope.sources.iter().any(has_dot);
        (is_plain && !scope.has_merges).then_some(scope.sources)
    }

    pub(super) fn named(
        &mut self,
        table: &QualifiedName<'_>,
        outer: Option<&Scope<'_>>,
    ) -> Option<Source> {
        let QualifiedName {
            db_name,
            name: table,
            alias: None,
        } = table
        else {
            return None;
        };
        let (database, name) = (db_name.as_ref().map(|it| name(it.0)), name(table.0));
        let mut source = Source {
            name: Some(name.clone()),
            ..Source::default()
        };
        if database.is_none()
            && let Some(relation) = self.common_table(&name, outer)
        {
            self.unrepeatable += 1;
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
                let Stmt::CreateView {
                    temporary: _,
                    if_not_exists: _,
                    view_name: _,
                    columns: _,
                    select,
                } = parse(self.arena, &sql)?
                else {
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
            Object::Other => {
                self.unrepeatable += 1;
                Relation::unknown()
            }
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
        let CommonTableExpr {
            tbl_name: _,
            columns,
            materialized: _,
            select,
        } = table;
        let mut context = self.context.clone();
        context.withs.truncate(level + 1);
        context.open.push(table);
        let selected = self.in_context(context, |walk| {
            walk.select(select, Some(&Scope::blind(outer)))
        });
        Some(selected.map(|selected| {
            match columns {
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
            Some(Origin {
                place: Place { table_use, column },
                passes_conditions: true,
                is_padded: false,
                is_merged: false,
            })
        };
        let field = |column: usize| Field {
            name: Some(table.columns[column].name.clone()),
            origin: origin(column),
            list: None,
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
