//! Chooses, from a statement's facts, how each use of a table is followed.
//!
//! The use with the most telling keys is a root. Uses that equalities tie to a root are followed by
//! the root's keys together with their own.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use super::constant::Constant;
use super::facts::{Condition, Facts, Place};
use super::shape::{Hop, Shape, Tie};
use crate::change::{Columns, Name};

/// The most keys that one use gets from one statement. Lists that would multiply past it are left out.
const MAX_COMBINATIONS: usize = 2000;

/// The constants that a column may equal.
type Choices = Arc<[Constant]>;

pub(super) struct Route {
    pub shape: Arc<Shape>,
    /// For each of the shape's columns.
    pub own: Vec<Choices>,
    /// For each column that the last hop gives.
    pub of_root: Vec<Choices>,
    /// For the rowid, if that is among the shape's columns.
    pub rowids: Option<Choices>,
}

struct Chooser<'a> {
    facts: &'a Facts,
    /// For each use, its keyed columns.
    keys: Vec<Vec<(usize, Choices)>>,
    /// Each from a place to one that must equal it.
    links: Vec<(Place, Place)>,
}

/// How a use is reached.
#[derive(Clone, Copy)]
enum Way {
    Root,
    Link(Place, Place),
}

/// One for each use, or `None` where every row may matter. `read` gives the columns that a use's
/// table is read in.
pub(super) fn routes(facts: &Facts, read: impl Fn(usize) -> Columns) -> Vec<Option<Route>> {
    let mut chooser = Chooser {
        facts,
        keys: vec![Vec::new(); facts.uses.len()],
        links: Vec::new(),
    };
    for (place, condition) in &facts.conditions {
        match condition {
            Condition::Among(constants) => drop(chooser.add_key(*place, constants[..].into())),
            Condition::Is(constant) => drop(chooser.add_key(*place, [constant.clone()].into())),
            Condition::Equals(other) => chooser.links.push((*other, *place)),
        }
    }
    chooser.spread_keys();
    let ways = chooser.ways();
    (0..ways.len())
        .map(|it| chooser.route(it, &ways, read(it)))
        .collect()
}

impl Chooser<'_> {
    fn key(&self, place: Place) -> Option<&Choices> {
        let mut keys = self.keys[place.table_use].iter();
        keys.find(|it| it.0 == place.column).map(|it| &it.1)
    }

    fn add_key(&mut self, place: Place, choices: Choices) -> bool {
        let fits = combinations(&self.keys[place.table_use]) * choices.len() <= MAX_COMBINATIONS;
        let is_added = fits && self.key(place).is_none();
        if is_added {
            self.keys[place.table_use].push((place.column, choices));
        }
        is_added
    }

    /// From `a = 7` and `b = a` follows `b = 7`.
    fn spread_keys(&mut self) {
        let links = self.links.clone();
        let mut spread = |&(from, to): &_| {
            self.key(from)
                .cloned()
                .is_some_and(|it| self.add_key(to, it))
        };
        while links.iter().any(&mut spread) {}
    }

    /// Higher for keys that are likely to tell queries apart.
    fn rank(&self, table_use: usize) -> (bool, bool, bool) {
        let (table, keys) = (&self.facts.uses[table_use], &self.keys[table_use]);
        let is_keyed = |column: &usize| keys.iter().any(|it| it.0 == *column);
        (
            table.unique_keys.iter().any(|key| key.iter().all(is_keyed)),
            keys.iter().any(|it| it.1.iter().any(Constant::is_bound)),
            keys.iter().any(|it| table.columns[it.0].leads_an_index),
        )
    }

    fn ways(&self) -> Vec<Option<Way>> {
        let mut roots: Vec<_> = (0..self.keys.len())
            .filter(|&it| !self.keys[it].is_empty())
            .collect();
        roots.sort_by_key(|&it| Reverse(self.rank(it)));
        let mut ways = vec![None; self.keys.len()];
        for root in roots {
            if ways[root].is_some() {
                continue;
            }
            ways[root] = Some(Way::Root);
            let mut reached = VecDeque::from([root]);
            while let Some(next) = reached.pop_front() {
                for &(from, to) in self.links.iter().filter(|it| it.0.table_use == next) {
                    let (is_unique, ..) = self.rank(to.table_use);
                    let has_same_key = self.key(from).is_some() && self.key(to).is_some();
                    if ways[to.table_use].is_none() {
                        ways[to.table_use] = Some(if is_unique || has_same_key {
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

    fn route(&self, table_use: usize, ways: &[Option<Way>], mut read: Columns) -> Option<Route> {
        let (mut path, mut root) = (Vec::new(), table_use);
        while let Way::Link(from, to) = ways[root]? {
            path.push((from, to));
            root = from.table_use;
        }
        let of_root = if path.is_empty() {
            &[][..]
        } else {
            &self.keys[root]
        };
        let mut own = &self.keys[table_use][..];
        if combinations(own) * combinations(of_root) > MAX_COMBINATIONS {
            own = &[];
        }
        let names = |table_use: usize, keys: &[(usize, Choices)]| -> Vec<Name> {
            keys.iter()
                .map(|it| {
                    self.name(Place {
                        table_use,
                        column: it.0,
                    })
                })
                .collect()
        };
        let hop = |(index, &(from, to)): (usize, &(Place, Place))| match path.get(index + 1) {
            Some(&(_, next)) => self.hop(from, to, vec![self.name(next)]),
            None => self.hop(from, to, names(root, of_root)),
        };
        let tie = path.first().map(|&(_, to)| Tie {
            column: self.name(to),
            hops: path.iter().enumerate().map(hop).collect(),
        });

        // The program may skip a column that the routes of other uses pass through.
        let places = self.links.iter().flat_map(|&(from, to)| [from, to]);
        let linked = places
            .filter(|it| it.table_use == table_use)
            .map(|it| self.name(it));
        read.add(&Columns::Only(
            linked
                .chain(names(table_use, &self.keys[table_use]))
                .collect(),
        ));

        let table = &self.facts.uses[table_use];
        let choices = |keys: &[(usize, Choices)]| keys.iter().map(|it| Arc::clone(&it.1)).collect();
        Some(Route {
            shape: Arc::new(Shape {
                table: table.name.clone(),
                read,
                columns: names(table_use, own),
                tie,
            }),
            own: choices(own),
            of_root: choices(of_root),
            rowids: table
                .rowid
                .and_then(|column| self.key(Place { table_use, column }).cloned()),
        })
    }

    /// Goes against the link, from a value of `to` to the rows of `from`.
    fn hop(&self, from: Place, to: Place, gives: Vec<Name>) -> Hop {
        let (column, other) = (self.facts.column(from), self.facts.column(to));
        let is_looser = |it: &Name| !it.is("BINARY") && *it != column.collation;
        let collation = Some(other.collation.clone()).filter(is_looser);
        let reads_as_number = other.is_numeric && !column.is_numeric;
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

fn combinations(keys: &[(usize, Choices)]) -> usize {
    keys.iter().map(|it| it.1.len().max(1)).product()
}
