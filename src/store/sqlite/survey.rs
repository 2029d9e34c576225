//! Compares the record of tracked tables with the schema as other programs have left it.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use parking_lot::Mutex;
use rusqlite::Connection;

use super::catalog::{Catalog, Dependent};
use super::clashes::without_hints;
use super::format_1_triggers;
use super::image::Imager;
use super::records::{self, Record};
use super::shape::TrackedShape;
use super::triggers::{self, Object};
use crate::error::{Error, Result};
use crate::sqlite::Kind;
use crate::store::tracker::Recording;

/// Every change to the schema is followed by a survey, under the write lock. These digests of all
/// that has decided a table to be sound spare it the work for the tables that have not changed.
static SOUND: LazyLock<(RandomState, Mutex<HashSet<u64>>)> = LazyLock::new(Default::default);
const MAX_SOUND: usize = 1 << 16;

/// A tracked table whose changes do not all become events as they should.
pub(super) struct Finding {
    /// The name under which it is tracked.
    pub name: String,
    pub fault: Fault,
}

pub(super) enum Fault {
    /// Its triggers are missing or do not fit, and can be written anew.
    Stale {
        shape: TrackedShape,
        recording: Recording,
    },
    /// Its triggers miss nothing, but new ones would be faster.
    Outdated {
        shape: TrackedShape,
        recording: Recording,
    },
    /// A migration has put triggers in their place that record nothing.
    Lifted,
    /// There is no such table. It is tracked again if it comes back.
    Gone,
    /// The column may have been renamed, and must not appear under its new name.
    LostExclusion { column: String, has_triggers: bool },
}

impl Fault {
    pub fn loses_events(&self) -> bool {
        !matches!(self, Self::Outdated { .. })
    }
}

/// Looks at the tracked tables whose names `is_meant` accepts.
pub(super) fn findings(
    conn: &Connection,
    catalog: &Catalog,
    is_meant: impl Fn(&str) -> bool,
) -> Result<Vec<Finding>> {
    let (records, mut findings) = (records::all(conn)?, Vec::new());
    for record in records.iter().filter(|it| is_meant(&it.name)) {
        let name = record.name.clone();
        findings.extend(fault(conn, catalog, record)?.map(|fault| Finding { name, fault }));
    }
    let recorded = HashSet::<_>::from_iter(records.iter().map(|it| it.name.to_ascii_lowercase()));
    for (name, table) in BTreeSet::from_iter(catalog.tables_with_triggers()) {
        if is_meant(name) && !recorded.contains(&name.to_ascii_lowercase()) {
            findings.extend(orphan(conn, catalog, name, table)?);
        }
    }
    Ok(findings)
}

pub(super) fn fault(
    conn: &Connection,
    catalog: &Catalog,
    record: &Record,
) -> Result<Option<Fault>> {
    let (digest, sound) = (digest(catalog, record), &SOUND.1);
    if digest.is_some_and(|it| sound.lock().contains(&it)) {
        return Ok(None);
    }
    let fault = examine(conn, catalog, record)?;
    let mut sound = sound.lock();
    if sound.len() == MAX_SOUND {
        sound.clear();
    }
    sound.extend(digest.filter(|_| fault.is_none()));
    Ok(fault)
}

/// Gives `None` unless the table has the triggers of its own name.
fn digest(
    catalog: &Catalog,
    Record {
        name,
        recording,
        is_lifted,
        ..
    }: &Record,
) -> Option<u64> {
    let table = catalog.table_of_triggers(name).filter(|it| it == name)?;
    let (table, scratch) = (
        catalog.listing.get(&table.into())?,
        catalog.scratch_table(name)?,
    );
    let dependents = [table, scratch]
        .into_iter()
        .flat_map(|it| catalog.dependents(&it.name));
    let dependents =
        Vec::from_iter(dependents.map(|it| (it.place, &*it.definition.name, &it.definition.sql)));
    let is_shadow = catalog.listing.certain_owner(name).is_some();
    let Recording {
        excluded,
        dropped,
        changes_only,
    } = recording;
    let record = (name, excluded, dropped, changes_only, is_lifted);
    Some(
        SOUND
            .0
            .hash_one((record, &table.sql, &scratch.sql, dependents, is_shadow)),
    )
}

fn examine(conn: &Connection, catalog: &Catalog, record: &Record) -> Result<Option<Fault>> {
    let (name, recording) = (&record.name, record.recording.clone());
    if record.is_lifted {
        return Ok(Some(Fault::Lifted));
    }
    let Some(shape) = current_shape(conn, catalog, name)? else {
        return Ok(Some(Fault::Gone));
    };
    let missing = shape.missing(&recording.excluded);
    if let Some(column) = missing
        .iter()
        .find(|it| !recording.dropped.contains(it))
        .cloned()
    {
        let has_triggers = catalog.table_of_triggers(name).is_some();
        return Ok(Some(Fault::LostExclusion {
            column,
            has_triggers,
        }));
    }
    let rows = Imager {
        shape: &shape,
        recording: &recording,
    };
    let (found, wanted) = (installed(catalog, &shape.name), triggers::objects(rows));
    let is_alike = |(a, b): (&Object, &Object)| without_hints(&a.sql).eq(without_hints(&b.sql));
    let fits = found.len() == wanted.len() && found.iter().zip(&wanted).all(is_alike);
    Ok(match fits || format_1_triggers::fit(&found, rows) {
        _ if found == wanted && missing == recording.dropped => None,
        true => Some(Fault::Outdated { shape, recording }),
        false => Some(Fault::Stale { shape, recording }),
    })
}

/// The tables that have our triggers, whether or not the store is there.
pub(super) fn tables_with_triggers(conn: &Connection) -> Result<Vec<String>> {
    let catalog = Catalog::read(conn)?;
    let tables = catalog.tables_with_triggers().map(|it| it.1.to_owned());
    Ok(BTreeSet::from_iter(tables).into_iter().collect())
}

/// Triggers without a record, as an ORM leaves them that drops every table it does not know. What
/// they have left out of their events stays out.
fn orphan(
    conn: &Connection,
    catalog: &Catalog,
    name: &str,
    table: &str,
) -> Result<Option<Finding>> {
    let Some(shape) = ordinary_shape(conn, catalog, table)? else {
        return Ok(None);
    };
    let [insert, update] = ["insert", "update"].map(|role| {
        let name = format!("rowwatch_{role}:{name}");
        let trigger = catalog
            .dependents(table)
            .iter()
            .find(|it| *it.definition.name == name);
        trigger.map_or("", |it| &it.definition.sql)
    });
    let is_excluded =
        |it: &String| !triggers::records(insert, it) && !shape.primary_key.contains(it);
    let names = shape.columns.iter().map(|it| it.name.to_string());
    let recording = Recording {
        excluded: names.filter(is_excluded).collect(),
        dropped: Vec::new(),
        changes_only: triggers::is_changes_only(update),
    };
    let (name, fault) = (name.to_owned(), Fault::Stale { shape, recording });
    Ok(Some(Finding { name, fault }))
}

fn ordinary_shape(
    conn: &Connection,
    catalog: &Catalog,
    name: &str,
) -> Result<Option<TrackedShape>> {
    match TrackedShape::read(conn, catalog, name) {
        Err(Error::InvalidArgument { .. }) => Ok(None),
        other => other,
    }
}

/// An untracked table that now has the name comes first, as in a migration that keeps the old one
/// for a while.
pub(super) fn current_shape(
    conn: &Connection,
    catalog: &Catalog,
    name: &str,
) -> Result<Option<TrackedShape>> {
    let is_anothers = catalog.tracked_as(name).len() > 1;
    match (
        ordinary_shape(conn, catalog, name)?.filter(|_| !is_anothers),
        catalog.table_of_triggers(name),
    ) {
        (None, Some(renamed)) => ordinary_shape(conn, catalog, renamed),
        (shape, _) => Ok(shape),
    }
}

/// Ours, and any trigger on the table that is newer. The newest fires first, and if that were the
/// program's, its writes would be recorded before the write that caused them. VACUUM keeps the
/// order of triggers, but puts every table before them.
fn installed(catalog: &Catalog, table: &str) -> Vec<Object> {
    let [scratch, first, ..] = triggers::names(table);
    let dependents = [table, &scratch]
        .into_iter()
        .flat_map(|it| catalog.dependents(it));
    let mut triggers: Vec<&Dependent> = dependents
        .filter(|it| it.definition.kind == Kind::Trigger)
        .collect();
    triggers.sort_by_key(|it| it.place);
    let triggers = triggers
        .iter()
        .map(|it| &it.definition)
        .skip_while(|it| *it.name != first);
    let objects = catalog.scratch_table(table).into_iter().chain(triggers);
    objects
        .map(|it| Object {
            name: it.name.to_string(),
            sql: it.sql.clone(),
        })
        .collect()
}
