//! Chooses, from a statement's facts, how each use of a table is followed.
//!
//! The use with the most telling keys is a root. Uses that equalities tie to a root are followed by
//! the root's keys together with their own.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::constant::Constant;
use super::facts::{Condition, Facts, Place};
use super::filter::{Among, Filter};
use super::page::Page;
use super::shape::{Hop, Tie};
use super::subject::Subject;
use crate::change::{Columns, Name, TableName};
use crate::live::dependency::WhyWhole;

/// One for each use, or `None` where every row may matter.
type Routes = Arc<[Option<Route>]>;

pub(super) struct Router {
    pub facts: Facts,
    pub uses: Vec<Use>,
    /// Each from a place to one that must equal it.
    links: Vec<(Place, Place)>,
    /// By which uses the bound values restrict, since an optional filter may be off.
    routes: Mutex<HashMap<Vec<bool>, Routes>>,
}

pub(super) struct Use {
    /// What the statement says of the use.
    pub own_filter: Filter,
    /// That, and the keys that links pass on to it.
    pub filter: Filter,
    pub hindrance: Option<WhyWhole>,
    /// The columns that must equal a constant, whatever is bound.
    keys: Vec<(usize, Among)>,
}

pub(super) struct Route {
    pub table: TableName,
    pub tie: Option<Arc<Tie>>,
    /// The use at the end of the tie.
    pub root: usize,
    /// Those on which this and other routes rest. The program may skip some of them.
    pub columns: Columns,
}

/// How a use is reached.
#[derive(Clone, Copy)]
enum Way {
    Root,
    Link(Place, Place),
}

impl Use {
    fn of(facts: &Facts, table_use: usize) -> Self {
        let (mut filters, mut keys, mut hindrance) = (Vec::new(), Vec::new(), None);
        for (_, condition) in facts.conditions.iter().filter(|it| it.0 == table_use) {
            match condition {
                Condition::Filter(filter) => filters.push(filter.clone()),
                Condition::Hindered(why) => hindrance = hindrance.or(Some(*why)),
                Condition::Equals(..) => {}
            }
            if let Condition::Filter(Filter::Among(among)) = condition
                && let Subject::Column(name) = &among.subject
            {
                let column = facts.uses[table_use]
                    .columns
                    .iter()
                    .position(|it| it.name == *name);
                keys.extend(column.map(|it| (it, among.clone())));
            }
        }
        Self {
            own_filter: Filter::All(filters.clone()),
            filter: Filter::All(filters),
            hindrance,
            keys,
        }
    }
}

impl Router {
    pub fn new(facts: Facts) -> Self {
        let links = facts
            .conditions
            .iter()
            .filter_map(|&(table_use, ref condition)| match *condition {
                Condition::Equals(column, other) => Some((other, Place { table_use, column })),
                _ => None,
            });
        let mut router = Self {
            uses: (0..facts.uses.len())
                .map(|it| Use::of(&facts, it))
                .collect(),
            links: links.collect(),
            routes: Mutex::default(),
            facts,
        };
        router.spread_keys();
        router
    }

    pub fn uses_of(&self, table: &TableName) -> Vec<usize> {
        Vec::from_iter((0..self.uses.len()).filter(|&it| self.facts.uses[it].name == *table))
    }

    /// A page of rows that are each known by a unique key has nothing to add.
    pub fn page_of(&self, table_use: usize) -> Option<&Page> {
        let page = self.facts.pages.iter().find(|it| it.table_use == table_use);
        page.filter(|_| !self.has_unique_key(table_use))
    }

    pub fn rowids(&self, table_use: usize) -> Option<&[Constant]> {
        let column = self.facts.uses[table_use].rowid?;
        Some(&self.key(Place { table_use, column })?.choices)
    }

    /// `is_restricted` tells of each use whether its own filter or page leaves some rows out.
    pub fn routes(&self, is_restricted: Vec<bool>) -> Routes {
        let mut known = self.routes.lock();
        let routes = known
            .entry(is_restricted)
            .or_insert_with_key(|is_restricted| {
                let ways = self.ways(is_restricted);
                (0..ways.len()).map(|it| self.route(it, &ways)).collect()
            });
        Arc::clone(routes)
    }

    fn key(&self, place: Place) -> Option<&Among> {
        let mut keys = self.uses[place.table_use].keys.iter();
        keys.find(|it| it.0 == place.column).map(|it| &it.1)
    }

    /// From `a = 7` and `b = a` follows `b = 7`.
    fn spread_keys(&mut self) {
        while let Some((key, to)) = (self.links.iter())
            .filter(|it| self.key(it.1).is_none())
            .find_map(|&(from, to)| Some((self.key(from)?, to)))
        {
            let key = Among {
                subject: Subject::Column(self.name(to)),
                scale: None,
                ..key.clone()
            };
            let Use { filter, keys, .. } = &mut self.uses[to.table_use];
            if let Filter::All(parts) = filter {
                parts.push(Filter::Among(key.clone()));
            }
            keys.push((to.column, key));
        }
    }

    fn has_unique_key(&self, table_use: usize) -> bool {
        let is_keyed = |&column: &usize| self.key(Place { table_use, column }).is_some();
        self.facts.uses[table_use]
            .unique_keys
            .iter()
            .any(|key| key.iter().all(is_keyed))
    }

    /// Higher for keys that are likely to tell queries apart.
    fn rank(&self, table_use: usize) -> [bool; 5] {
        let (table, Use { keys, filter, .. }) =
            (&self.facts.uses[table_use], &self.uses[table_use]);
        [
            self.has_unique_key(table_use),
            keys.iter()
                .flat_map(|it| &*it.1.choices)
                .any(|it| !it.parameters().is_empty()),
            !filter.parameters().is_empty(),
            self.page_of(table_use).is_some(),
            keys.iter().any(|it| table.columns[it.0].leads_an_index),
        ]
    }

    fn ways(&self, is_restricted: &[bool]) -> Vec<Option<Way>> {
        let mut roots = Vec::from_iter((0..self.uses.len()).filter(|&it| is_restricted[it]));
        roots.sort_by_key(|&it| Reverse(self.rank(it)));
        let mut ways = vec![None; self.uses.len()];
        for root in roots {
            if ways[root].is_some() {
                continue;
            }
            ways[root] = Some(Way::Root);
            let mut reached = VecDeque::from([root]);
            while let Some(next) = reached.pop_front() {
                for &(from, to) in self.links.iter().filter(|it| it.0.table_use == next) {
                    let has_same_key = self.key(from).is_some() && self.key(to).is_some();
                    let stands_alone = is_restricted[to.table_use]
                        && (has_same_key || self.has_unique_key(to.table_use));
                    if ways[to.table_use].is_none() {
                        ways[to.table_use] = Some(if stands_alone {
                            Way::Root
                        } else {
                            Way::Link(from, to)
                        });
                        reached.push_back(to.table_use);
                    }
                }
            }
        }
        ways
    }

    fn route(&self, table_use: usize, ways: &[Option<Way>]) -> Option<Route> {
        let (mut path, mut root) = (Vec::new(), table_use);
        while let Way::Link(from, to) = ways[root]? {
            path.push((from, to));
            root = from.table_use;
        }
        let hop = |(index, &(from, to)): (usize, &(Place, Place))| match path.get(index + 1) {
            Some(&(_, next)) => self.hop(from, to, vec![self.name(next)]),
            None => self.hop(from, to, self.tested_columns(root)),
        };
        let tie = path.first().map(|&(_, to)| Tie {
            column: self.name(to),
            hops: path.iter().enumerate().map(hop).collect(),
        });
        let places = self.links.iter().flat_map(|&(from, to)| [from, to]);
        let linked = places
            .filter(|it| it.table_use == table_use)
            .map(|it| self.name(it));
        Some(Route {
            table: self.facts.uses[table_use].name.clone(),
            tie: tie.map(Arc::new),
            root,
            columns: Columns::Only(linked.chain(self.tested_columns(table_use)).collect()),
        })
    }

    /// The columns of a use's filter and of its page's order, each once.
    fn tested_columns(&self, table_use: usize) -> Vec<Name> {
        let terms = self.page_of(table_use).into_iter().flat_map(|it| &it.terms);
        let subjects = self.uses[table_use]
            .filter
            .subjects()
            .chain(terms.map(|it| &it.axis.subject));
        let mut columns = Vec::new();
        for column in subjects.flat_map(Subject::columns) {
            columns.extend(Some(column.clone()).filter(|it| !columns.contains(it)));
        }
        columns
    }

    /// Goes against the link, from a value of `to` to the rows of `from`.
    fn hop(&self, from: Place, to: Place, gives: Vec<Name>) -> Hop {
        let (column, other) = (self.facts.column(from), self.facts.column(to));
        let is_looser = |it: &Name| !it.is("BINARY") && *it != column.collation;
        let collation = Some(other.collation.clone()).filter(is_looser);
        let reads_as_number = other.affinity.is_numeric() && !column.affinity.is_numeric();
        Hop {
            table: self.facts.uses[from.table_use].name.clone(),
            column: column.name.clone(),
            is_indexed: column.leads_an_index && collation.is_none() && !reads_as_number,
            collation,
            reads_as_number,
            gives,
        }
    }

    fn name(&self, place: Place) -> Name {
        self.facts.column(place).name.clone()
    }
}
