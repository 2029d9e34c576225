//! Turns the changed rows of a table into what the index is asked, for one shape at a time.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement, params_from_iter};

use super::class::{classes, combine};
use super::entry::Probe;
use super::lookup::follow;
use super::shape::{Shape, Side};
use super::subject::{Formula, Subject};
use crate::change::{Columns, Name, RowChange, RowValues, Value};
use crate::sqlite::ROWID_NAMES;

/// A lookup may read as many rows as running its queries would at the least.
const ROWS_PER_QUERY: usize = 200;
const FEWEST_ROWS: usize = 2000;

pub(super) struct Prober<'c> {
    /// It has a snapshot that is no older than the queries' own. A link that has changed since wakes
    /// its queries by itself.
    conn: Option<&'c Connection>,
    formulas: HashMap<Arc<Formula>, Statement<'c>>,
}

impl<'c> Prober<'c> {
    pub fn new(conn: Option<&'c Connection>) -> Self {
        Self {
            conn,
            formulas: HashMap::new(),
        }
    }

    /// Gives `None` if any of the shape's queries may be concerned.
    pub fn probes(
        &mut self,
        shape: &Shape,
        rows: &[RowChange],
        queries: usize,
    ) -> Option<Vec<Probe>> {
        let (mut own, mut links) = (Vec::new(), Vec::new());
        for row in rows.iter().filter(|it| changes(it, &shape.read)) {
            for values in row.old.iter().chain(&row.new) {
                let value = |column: &Name| value_in(row, values, column);
                own.extend(self.probes_of_row(&shape.sides[0], value)?);
                if let Some(tie) = &shape.tie {
                    links.push(vec![Value::from(value(&tie.column)?)]);
                }
            }
        }
        let (most, mut of_root) = (FEWEST_ROWS + queries * ROWS_PER_QUERY, Vec::new());
        match &shape.tie {
            Some(tie) => {
                let (conn, columns) = (self.conn, &tie.hops.last()?.gives);
                for root in tie
                    .hops
                    .iter()
                    .try_fold(links, |links, hop| follow(hop, links, most, conn))?
                {
                    let value = |column: &Name| {
                        Some(root[columns.iter().position(|it| it == column)?].as_ref())
                    };
                    of_root.extend(self.probes_of_row(&shape.sides[1], value)?);
                }
            }
            None => of_root.push(Probe::default()),
        }
        for probes in [&mut own, &mut of_root] {
            probes.sort_unstable();
            probes.dedup();
        }
        let both = |own: &Probe, of_root: &Probe| Probe {
            key: combine([[own.key], [of_root.key]])[0],
            positions: [&own.positions[..], &of_root.positions].concat(),
        };
        let pairs = own
            .iter()
            .flat_map(|own| of_root.iter().map(|it| both(own, it)));
        (own.len() * of_root.len() <= most.max(own.len())).then(|| pairs.collect())
    }

    fn probes_of_row<'v>(
        &mut self,
        side: &Side,
        column: impl Fn(&Name) -> Option<ValueRef<'v>>,
    ) -> Option<impl Iterator<Item = Probe>> {
        let (mut keys, mut positions) = (Vec::new(), Vec::new());
        for subject in &side.keys {
            keys.push(self.with_value(subject, &column, classes)?);
        }
        for axis in &side.axes {
            positions.push(self.with_value(&axis.subject, &column, |it| axis.position(it))?);
        }
        Some(combine(keys).into_iter().map(move |key| Probe {
            key,
            positions: positions.clone(),
        }))
    }

    fn with_value<'v, T>(
        &mut self,
        subject: &Subject,
        column: impl Fn(&Name) -> Option<ValueRef<'v>>,
        work: impl FnOnce(ValueRef<'_>) -> Option<T>,
    ) -> Option<T> {
        let formula = match subject {
            Subject::Column(name) => return work(column(name)?),
            Subject::Formula(formula) => formula,
        };
        let statement = match self.formulas.entry(Arc::clone(formula)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let sql = format!("SELECT {}", subject.sql(|_| Some("?".into()))?);
                new.insert(self.conn?.prepare(&sql).ok()?)
            }
        };
        let inputs = formula
            .columns
            .iter()
            .map(|it| Value::from(column(it).filter(|&it| formula.can_take(it))?).to_bindable());
        let inputs = params_from_iter(inputs.collect::<Option<Vec<_>>>()?);
        statement
            .query_row(inputs, |row| row.get_ref(0).map(work))
            .ok()?
    }
}

fn changes(row: &RowChange, read: &Columns) -> bool {
    let (Some(old), Some(new), Columns::Only(read)) = (&row.old, &row.new, read) else {
        return true;
    };
    read.iter().any(
        |column| match (value_in(row, old, column), value_in(row, new, column)) {
            (Some(ValueRef::Real(old)), Some(ValueRef::Real(new))) => {
                old.to_bits() != new.to_bits()
            }
            (old, new) => old.is_none() || old != new,
        },
    )
}

fn value_in<'a>(row: &RowChange, values: &'a RowValues, column: &Name) -> Option<ValueRef<'a>> {
    let stored = values.iter().find(|it| column.is(it.0)).map(|it| it.1);
    let rowid = row
        .rowid
        .filter(|_| ROWID_NAMES.iter().any(|it| column.is(it)));
    stored.or(rowid.map(ValueRef::Integer))
}
