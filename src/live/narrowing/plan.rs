//! How the tables of one statement are followed, for whatever values are bound to it.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::Catalog;
use super::constant::{Execution, MAX_KEYS};
use super::entry::{Bundle, Entry};
use super::keys::Keys;
use super::parameters::Parameters;
use super::region::{MAX_COMBINATIONS, MAX_REGIONS, Region, Regions, can_multiply};
use super::route::{Route, Router};
use super::shape::Shape;
use super::walk::facts_of;
use crate::change::{Columns, Table, Value};
use crate::live::dependency::WhyWhole;
use crate::live::interests::Interests;
use crate::live::reading::Reading;
use crate::live::sieve::{ReadStatement, Run};
use crate::live::statement_reads::StatementReads;
use crate::sqlite::starts_with_word;

pub(super) struct Plan {
    parameters: Parameters,
    /// `None` if the statement is not understood.
    router: Option<Router>,
    /// For each page with an OFFSET, by its use: what decides which rows come before it.
    deciding: Vec<(usize, Interests)>,
    /// So that queries share them.
    shapes: Mutex<HashSet<Arc<Shape>>>,
}

/// The rows of one use that matter to one execution.
struct Reach {
    /// Or why all of them do.
    rows: Result<Regions, WhyWhole>,
    /// Those among them that a page shows, if it skips some. The others count only as rows.
    shown: Option<Regions>,
}

/// The reach and the route of each use, in one execution.
type Course = (Vec<Reach>, Arc<[Option<Route>]>);

type Entries = Vec<(Arc<Shape>, Vec<Entry>)>;

impl Plan {
    pub fn of(sql: &str, run: &Run<'_>, catalog: &Catalog) -> Self {
        let parameters = Parameters::of(sql);
        let facts = facts_of(&parameters.numbered(), run.conn, catalog);
        let pages = facts
            .iter()
            .flat_map(|it| &it.pages)
            .filter(|it| it.offset.is_some());
        let deciding = pages.filter_map(|page| {
            let reads =
                StatementReads::of(run.conn, run.layouts, &page.select([].into_iter())?, false);
            Some((page.table_use, reads.ok()?.interests))
        });
        Self {
            parameters,
            deciding: deciding.collect(),
            router: facts.map(Router::new),
            shapes: Mutex::default(),
        }
    }

    /// Adds each table that the statement's program opens either to the keys or to the rest.
    pub fn narrow(
        &self,
        statement: &ReadStatement,
        run: &Run<'_>,
        catalog: &Catalog,
        keys: &mut Keys,
        rest: &mut Reading,
    ) {
        let read = &statement.reads.interests;
        let Some(router) = &self.router else {
            return rest.extend(read, WhyWhole::NotUnderstood);
        };
        let bound: Option<Vec<_>> = match self.parameters.is_empty() {
            true => Some(vec![Vec::new()]),
            false => (statement.expanded.as_ref())
                .and_then(|all| all.iter().map(|it| self.parameters.values(it)).collect()),
        };
        let execution = |bound| Execution {
            conn: run.conn,
            bound,
            is_utf8: catalog.is_utf8,
        };
        let executions = Vec::from_iter(bound.iter().flatten().map(|it| execution(it)));
        // A pragma may have changed what the statement meant, and a second one changed it back.
        let is_repeatable = router.facts.pages.is_empty()
            || !(run.statements.iter()).any(|it| starts_with_word(it.sql.as_bytes(), "PRAGMA"));
        let courses = executions.iter().map(|&execution| {
            let reach = |it| reach(router, it, execution, is_repeatable, catalog);
            let reaches = Vec::from_iter((0..router.facts.uses.len()).map(reach));
            let routes = router.routes(reaches.iter().map(|it| it.rows.is_ok()).collect());
            (reaches, routes)
        });
        let courses = Vec::from_iter(courses);

        for (table, columns) in read.iter() {
            let uses = router.uses_of(&table.name);
            let entries = match () {
                _ if uses.is_empty() => Err(WhyWhole::NotOrdinary),
                _ if bound.is_none() => Err(WhyWhole::UnknownValue),
                _ => self.entries(&uses, columns, &courses, catalog),
            };
            match entries {
                Ok(entries) => entries
                    .into_iter()
                    .for_each(|(shape, it)| keys.add(shape, it)),
                Err(WhyWhole::NoWal) if let Some(rows) = by_rowid(router, table, &executions) => {
                    rest.add(&rows, columns, WhyWhole::NoWal);
                }
                Err(why) => rest.add(table, columns, why),
            }
        }
    }

    /// For all uses of one table, of which the program reads `columns`.
    fn entries(
        &self,
        uses: &[usize],
        columns: &Columns,
        courses: &[Course],
        catalog: &Catalog,
    ) -> Result<Entries, WhyWhole> {
        let mut entries = Vec::new();
        for (reaches, routes) in courses {
            for &table_use in uses {
                let own = &reaches[table_use];
                let Some(route) = &routes[table_use] else {
                    return Err(*own.rows.as_ref().err().unwrap_or(&WhyWhole::NoKey));
                };
                let hops = route.tie.iter().flat_map(|it| &it.hops);
                if !(hops.map(|it| &it.table).chain([&route.table])).all(|it| catalog.is_logged(it))
                {
                    return Err(WhyWhole::NoWal);
                }
                let everything = Regions::everything();
                let sides = [Some(table_use), route.tie.as_ref().map(|_| route.root)];
                let mut regions = sides.map(|it| {
                    it.and_then(|it| reaches[it].rows.as_ref().ok())
                        .unwrap_or(&everything)
                });
                let skipping = (0..2).find_map(|side| {
                    let (_, deciding) =
                        self.deciding.iter().find(|it| Some(it.0) == sides[side])?;
                    Some((side, deciding, reaches[sides[side]?].shown.as_ref()?))
                });
                if let Some((side, deciding, shown)) = skipping {
                    let deciding = deciding
                        .iter()
                        .find(|it| it.0.name == route.table || it.0.name().is_none());
                    let deciding = deciding.map_or(Columns::Only([].into()), |it| it.1.clone());
                    self.add(route, deciding, regions, &mut entries)?;
                    regions[side] = shown;
                }
                self.add(route, columns.clone(), regions, &mut entries)?;
            }
        }
        let count: usize = entries.iter().map(|it| it.1.len()).sum();
        (count <= MAX_KEYS)
            .then_some(entries)
            .ok_or(WhyWhole::UnknownValue)
    }

    fn add(
        &self,
        route: &Route,
        mut read: Columns,
        [own, of_root]: [&Regions; 2],
        entries: &mut Entries,
    ) -> Result<(), WhyWhole> {
        read.add(&route.columns);
        let combinations = |it: &Regions| it.0.iter().map(Region::combinations).sum::<usize>();
        let fits = can_multiply([own.0.len(), of_root.0.len()], MAX_REGIONS)
            && can_multiply([own, of_root].map(combinations), MAX_COMBINATIONS);
        let own = if fits { own } else { &Regions::everything() };
        if combinations(own) * combinations(of_root) > MAX_KEYS {
            return Err(WhyWhole::UnknownValue);
        }
        let pairs = own
            .0
            .iter()
            .flat_map(|own| of_root.0.iter().map(move |it| [own, it]));
        for bundle in Bundle::all(pairs) {
            let (sides, leading_axis, more) = bundle.entries();
            let shape = Shape {
                table: route.table.clone(),
                read: read.clone(),
                tie: route.tie.clone(),
                sides,
                leading_axis,
            };
            let mut shapes = self.shapes.lock();
            let shape = shapes
                .get(&shape)
                .cloned()
                .unwrap_or_else(|| Arc::new(shape));
            shapes.insert(Arc::clone(&shape));
            entries.push((shape, more));
        }
        Ok(())
    }
}

fn reach(
    router: &Router,
    table_use: usize,
    execution: Execution<'_>,
    is_repeatable: bool,
    catalog: &Catalog,
) -> Reach {
    let known = &router.uses[table_use];
    let mut rows = match known.filter.regions(execution) {
        Err(WhyWhole::NoKey) => Err(known.hindrance.unwrap_or(WhyWhole::NoKey)),
        rows => rows,
    };
    let page = router
        .page_of(table_use)
        .filter(|_| catalog.is_logged(&router.facts.uses[table_use].name));
    let Some(page) = page else {
        return Reach { rows, shown: None };
    };
    let filtered = rows.clone().unwrap_or_else(|_| Regions::everything());
    let ends = match is_repeatable {
        true => page.ends(&known.own_filter, &filtered, execution),
        false => Err(WhyWhole::UnknownPage),
    };
    match ends.as_ref().map(|it| &it.up_to_last) {
        Ok(Some(up_to_last)) => rows = Ok(filtered.and(up_to_last)),
        _ if !matches!(rows, Err(WhyWhole::NoKey)) => {}
        Ok(None) => rows = Err(WhyWhole::PageNotFull),
        Err(why) => rows = Err(*why),
    }
    let from_first = ends.ok().and_then(|it| it.from_first);
    Reach {
        shown: rows
            .as_ref()
            .ok()
            .zip(from_first)
            .map(|(rows, it)| rows.and(&it)),
        rows,
    }
}

/// Without a WAL there are no values, but notifications name rowids.
fn by_rowid(router: &Router, table: &Table, executions: &[Execution<'_>]) -> Option<Table> {
    let mut rowids = Vec::new();
    for table_use in router.uses_of(&table.name) {
        for choice in router.rowids(table_use)? {
            for value in executions
                .iter()
                .map(|&it| choice.items(it))
                .collect::<Option<Vec<_>>>()?
                .concat()
            {
                let Value::Integer(rowid) = value else {
                    return None;
                };
                rowids.push(rowid);
            }
        }
    }
    Some(table.clone().rows(rowids))
}
