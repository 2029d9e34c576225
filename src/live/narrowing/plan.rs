//! How the tables of one statement are followed, for whatever values are bound to it.

use std::collections::BTreeSet;

use rusqlite::Connection;

use super::catalog::Catalog;
use super::class::{classes, combine};
use super::constant::Constant;
use super::keys::Keys;
use super::parameters::Parameters;
use super::route::{Route, routes};
use super::walk::facts_of;
use crate::change::{Table, Value};
use crate::live::dependency::WhyWhole;
use crate::live::interests::Interests;

/// Past this many keys from one statement, its table is followed whole.
const MAX_KEYS: usize = 20_000;

pub(super) struct Plan {
    parameters: Parameters,
    /// For each table that the statement's program opens, a way for each of its uses.
    tables: Vec<(Table, Result<Way, WhyWhole>)>,
}

enum Way {
    Keys(Vec<Route>),
    /// Without a WAL there are no values, but notifications name rowids.
    Rowids(Vec<Constant>),
}

impl Plan {
    /// `read` is what the program opens, and has the last word.
    pub fn of(sql: &str, read: &Interests, conn: &Connection, catalog: &Catalog) -> Self {
        let parameters = Parameters::of(sql);
        let facts = facts_of(&parameters.numbered(), conn, catalog);
        let mut routes: Vec<_> = (facts.iter())
            .flat_map(|facts| {
                let table = |index: usize| &facts.uses[index].name;
                let routes = routes(facts, |index| read.columns_of(table(index)));
                routes
                    .into_iter()
                    .enumerate()
                    .map(move |(index, route)| (table(index), route))
            })
            .collect();
        let way = |table: &Table| {
            let uses = routes
                .extract_if(.., |it| *it.0 == table.name)
                .map(|it| it.1);
            let way = match uses.collect::<Vec<_>>() {
                _ if facts.is_none() => Err(WhyWhole::NotUnderstood),
                uses if uses.is_empty() => Err(WhyWhole::NotOrdinary),
                uses => Way::of(uses, table, catalog),
            };
            (table.clone(), way)
        };
        let tables = read.iter().map(|(table, _)| table).map(way).collect();
        Self { parameters, tables }
    }

    /// Adds the keys of a table, or gives the rows or the reason by which it is followed instead.
    /// `expanded` has the statement's text with its values for each time that it ran.
    pub fn narrow(
        &self,
        table: &Table,
        expanded: Option<&BTreeSet<String>>,
        conn: &Connection,
        keys: &mut Keys,
    ) -> Result<Option<Table>, WhyWhole> {
        let way = self.tables.iter().find(|it| it.0 == *table);
        let way = way
            .ok_or(WhyWhole::NotOrdinary)?
            .1
            .as_ref()
            .map_err(|it| *it)?;
        let bound: Option<Vec<_>> = match self.parameters.is_empty() {
            true => Some(vec![Vec::new()]),
            false => {
                expanded.and_then(|all| all.iter().map(|it| self.parameters.values(it)).collect())
            }
        };
        let bound = bound.ok_or(WhyWhole::UnknownValue)?;
        match way {
            Way::Keys(routes) => {
                let found: Option<Vec<_>> =
                    routes.iter().map(|it| keys_of(it, &bound, conn)).collect();
                for (route, found) in routes.iter().zip(found.ok_or(WhyWhole::UnknownValue)?) {
                    keys.add(&route.shape, found);
                }
                Ok(None)
            }
            Way::Rowids(constants) => {
                let values = bound
                    .iter()
                    .flat_map(|bound| constants.iter().map(|it| it.value(conn, bound)));
                let rowids = values.map(|value| match value {
                    Some(Value::Integer(rowid)) => Ok(rowid),
                    _ => Err(WhyWhole::NoWal),
                });
                Ok(Some(
                    table.clone().rows(rowids.collect::<Result<Vec<_>, _>>()?),
                ))
            }
        }
    }
}

impl Way {
    fn of(uses: Vec<Option<Route>>, table: &Table, catalog: &Catalog) -> Result<Self, WhyWhole> {
        let routes: Vec<Route> = uses
            .into_iter()
            .collect::<Option<_>>()
            .ok_or(WhyWhole::NoKey)?;
        let mut hops = routes
            .iter()
            .flat_map(|it| &it.shape.tie)
            .flat_map(|it| &it.hops);
        if catalog.is_logged(&table.name) && hops.all(|it| catalog.is_logged(&it.table)) {
            return Ok(Self::Keys(routes));
        }
        let rowids: Option<Vec<_>> = routes.iter().map(|it| it.rowids.as_deref()).collect();
        Ok(Self::Rowids(rowids.ok_or(WhyWhole::NoWal)?.concat()))
    }
}

fn keys_of(route: &Route, executions: &[Vec<Value>], conn: &Connection) -> Option<Vec<u64>> {
    let mut keys = Vec::new();
    for bound in executions {
        let column = |choices: &[Constant]| {
            let classes = choices
                .iter()
                .map(|it| classes(it.value(conn, bound)?.as_ref()));
            Some(classes.collect::<Option<Vec<_>>>()?.concat())
        };
        let [own, of_root] = [&route.own, &route.of_root].map(|columns| {
            columns
                .iter()
                .map(|it| column(it))
                .collect::<Option<Vec<_>>>()
                .map(combine)
        });
        keys.extend(combine([own?, of_root?]));
        if keys.len() > MAX_KEYS {
            return None;
        }
    }
    Some(keys)
}
