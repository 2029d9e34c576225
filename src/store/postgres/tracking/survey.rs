//! Compares the record of tracked tables with the catalog as other programs have left it.

use std::collections::HashSet;

use postgres::GenericClient;
use postgres::types::Type;

use super::catalog::{self, Table, Trigger};
use super::records::{self, Record};
use super::triggers::{self, LOCK, ROW};
use crate::error::Result;
use crate::store::Problem;
use crate::store::tracker::Recording;

/// A table that is meant to be tracked.
pub(super) struct Tracked {
    pub record: Record,
    /// `None` if there is no such table.
    pub table: Option<Table>,
    /// Its triggers on a table that has made way for it under another name.
    pub left_behind: Vec<Trigger>,
    /// It has triggers and no record: they are of format 1, or the store's tables were dropped.
    is_orphan: bool,
}

#[derive(PartialEq)]
pub(super) enum Fault {
    /// No change was missed, but its record or its triggers should be written anew.
    Outdated,
    /// Changes may have been missed.
    Stale,
    Gone,
    /// The column may have been renamed, and must not appear under its new name.
    LostExclusion(String),
}

pub(super) fn all(client: &mut impl GenericClient) -> Result<Vec<Tracked>> {
    let records = records::all(client)?;
    let places = Vec::from_iter(records.iter().map(|it| &*it.place));
    let tables = catalog::tracked_or_at(client, &places, None)?;
    pair(client, records, tables)
}

/// The part of the survey that concerns one place, and the table that is there now. It looks no
/// further unless the table's triggers and the place's record disagree.
pub(super) fn around(
    client: &mut impl GenericClient,
    place: &str,
    table: Option<&Table>,
) -> Result<Vec<Tracked>> {
    let record = records::at(client, place)?;
    let recorded_name = record.as_ref().map(|it| it.name.clone());
    let borne_name = table.and_then(row_trigger).and_then(name_of_events);
    if recorded_name == borne_name {
        return pair(
            client,
            Vec::from_iter(record),
            Vec::from_iter(table.cloned()),
        );
    }
    let names = Vec::from_iter(recorded_name.iter().chain(&borne_name).map(String::as_str));
    let mut records = records::all(client)?;
    records.retain(|it| names.contains(&&*it.name));
    let places = Vec::from_iter(records.iter().map(|it| &*it.place));
    let tables = catalog::tracked_or_at(client, &places, Some(&names))?;
    pair(client, records, tables)
}

fn pair(
    client: &mut impl GenericClient,
    records: Vec<Record>,
    mut tables: Vec<Table>,
) -> Result<Vec<Tracked>> {
    // The records are in this order, so each finds its table at the front.
    tables.sort_by(|a, b| a.place.cmp(&b.place));
    let mut take = |is_meant: &dyn Fn(&Table) -> bool| {
        tables.iter().position(is_meant).map(|it| tables.remove(it))
    };
    let mut all = Vec::new();
    for record in records {
        // After a rename its triggers bear the old name. An untracked table in its place comes first.
        let bears_name = |it: &Table| {
            row_trigger(it).map(|it| name_of_events(it).as_ref() == Some(&record.name))
        };
        let table = take(&|it| it.place == record.place && bears_name(it) != Some(false))
            .or_else(|| take(&|it| bears_name(it) == Some(true)));
        all.push(Tracked {
            record,
            table,
            left_behind: Vec::new(),
            is_orphan: false,
        });
    }
    for table in tables {
        let Some(trigger) = row_trigger(&table) else {
            continue;
        };
        let record = from_arguments(client, &trigger.arguments(), &table)?;
        if let Some(heir) = all
            .iter_mut()
            .find(|it| !it.is_orphan && it.record.name == record.name)
        {
            heir.left_behind.extend(
                table
                    .triggers
                    .into_iter()
                    .filter(|it| it.place == table.place),
            );
            continue;
        }
        all.push(Tracked {
            record,
            table: Some(table),
            left_behind: Vec::new(),
            is_orphan: true,
        });
    }
    Ok(all)
}

fn row_trigger(table: &Table) -> Option<&Trigger> {
    table
        .triggers
        .iter()
        .find(|it| it.is_ours && it.name == ROW && it.place == table.place)
}

fn name_of_events(trigger: &Trigger) -> Option<String> {
    trigger.arguments().into_iter().next()
}

fn from_arguments(
    client: &mut impl GenericClient,
    arguments: &[String],
    table: &Table,
) -> Result<Record> {
    let sql = "SELECT $1[2]::text[], $1[3]::text[], coalesce($1[4], $1[2])::text[]";
    let row = client.query_typed_one(sql, &[(&arguments, Type::TEXT_ARRAY)])?;
    let (excluded, known, required): (Vec<String>, Vec<String>, Vec<String>) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let mut shape = table.shape.clone();
    shape
        .columns
        .retain(|it| excluded.is_empty() || known.contains(&it.0));
    let recording = Recording {
        dropped: excluded
            .iter()
            .filter(|it| !required.contains(it))
            .cloned()
            .collect(),
        excluded,
        changes_only: arguments.get(5).is_some_and(|it| it == "true"),
    };
    Ok(Record {
        place: table.place.clone(),
        name: arguments[0].clone(),
        recording,
        shape,
        ..Record::default()
    })
}

impl Tracked {
    /// Its record as it should be now. The name stays unless the table has moved, because how a
    /// table is named depends on the search path of whoever looks.
    pub fn renewed(&self, table: &Table) -> Record {
        let (old, mut recording) = (&self.record, self.record.recording.clone());
        recording.dropped = recording
            .excluded
            .iter()
            .filter(|it| !table.shape.has_column(it))
            .cloned()
            .collect();
        let is_named_so = table
            .place
            .ends_with(old.name.rsplit('.').next().unwrap_or_default());
        let keeps_name = old.place == table.place && (!self.is_orphan || is_named_so);
        Record {
            place: table.place.clone(),
            name: if keeps_name { &old.name } else { &table.name }.clone(),
            recording,
            shape: table.shape.clone(),
            fingerprint: Some(table.fingerprint.clone()),
            ..Record::default()
        }
    }

    pub fn fault(&self) -> Option<Fault> {
        let Some(table) = &self.table else {
            return Some(Fault::Gone);
        };
        let (old, new) = (&self.record, self.renewed(table));
        // Without a new column, one that is missing cannot have been renamed.
        let has_new_column = new
            .shape
            .columns
            .iter()
            .any(|it| !old.shape.has_column(&it.0));
        let lost = new
            .recording
            .dropped
            .iter()
            .find(|it| !old.recording.dropped.contains(it));
        if let Some(column) = lost.filter(|_| has_new_column) {
            return Some(Fault::LostExclusion(column.clone()));
        }
        let is_format_1 = table.triggers.iter().any(|it| it.name == LOCK);
        let was_whole = match is_format_1 {
            true => table.triggers.iter().all(is_sound),
            false if self.is_orphan => false,
            false if old.fingerprint.is_none() => has_each(table, triggers::staging(table, &new)),
            false => has_triggers(table, &new),
        };
        let is_same = (&old.name, &old.shape) == (&new.name, &new.shape);
        if !was_whole || !is_same || old.has_ended || self.may_have_other_rows(table) {
            return Some(Fault::Stale);
        }
        ((&old.place, &old.fingerprint) != (&new.place, &new.fingerprint))
            .then_some(Fault::Outdated)
    }

    /// Whether its rows may differ from its events, although its columns look the same.
    fn may_have_other_rows(&self, table: &Table) -> bool {
        match &self.record.fingerprint {
            Some(earlier) => earlier
                .may_have_other_rows(&table.fingerprint)
                .unwrap_or(table.was_altered_since_restore),
            // Before format 3, events had the wrong values for these columns.
            None => (table.virtual_columns.iter().chain(&table.domain_columns))
                .any(|it| !self.record.recording.excluded.contains(it)),
        }
    }

    pub fn is_recording(&self) -> bool {
        self.table
            .as_ref()
            .is_some_and(|it| row_trigger(it).is_some())
    }

    /// Whether mending would do anything.
    pub fn is_due(&self) -> bool {
        match self.fault() {
            Some(Fault::Outdated | Fault::Stale) => true,
            Some(Fault::Gone | Fault::LostExclusion(_)) => {
                !self.record.has_ended && !self.is_recording()
            }
            None => false,
        }
    }

    /// Someone is at work on it, and it is mended only on request.
    pub fn is_left_alone(&self) -> bool {
        let mut triggers = self.table.iter().flat_map(|it| &it.triggers);
        self.record.is_lifted || triggers.any(|it| !it.is_enabled)
    }
}

pub(super) fn has_triggers(table: &Table, record: &Record) -> bool {
    has_each(table, triggers::wanted(table, record))
}

fn has_each(table: &Table, wanted: Vec<triggers::Wanted<'_>>) -> bool {
    let is_there = |wanted: &triggers::Wanted<'_>| table.triggers.iter().any(|it| wanted.is(it));
    table.triggers.iter().all(is_sound) && wanted.iter().all(is_there)
}

fn is_sound(trigger: &Trigger) -> bool {
    trigger.is_ours && trigger.is_enabled && !trigger.was_switched
}

pub(super) fn problems(all: &[Tracked]) -> Vec<Problem> {
    if all.iter().any(|it| it.record.is_lifted) {
        return vec![Problem::UnfinishedMigration];
    }
    let tables = || all.iter().filter_map(|it| it.table.as_ref());
    let own = all.iter().filter_map(|it| {
        let table = it.record.name.clone();
        match it.fault()? {
            Fault::Outdated => None,
            Fault::Stale => Some(Problem::StaleTriggers { table }),
            Fault::Gone => Some(Problem::MissingTable { table }),
            Fault::LostExclusion(column) => Some(Problem::LostExclusion { table, column }),
        }
    });
    let heirs = tables().flat_map(|table| table.heirs.iter().map(move |heir| (table, heir)));
    let names: HashSet<_> = tables().map(|it| &it.name).collect();
    let untracked = heirs.filter(|(_, heir)| !names.contains(heir));
    let deferrable = tables().filter(|it| it.has_deferrable_key);
    own.chain(deferrable.map(|it| Problem::DeferrableKey {
        table: it.name.clone(),
    }))
    .chain(untracked.map(|(table, heir)| Problem::UntrackedChild {
        table: table.name.clone(),
        child: heir.clone(),
    }))
    .collect()
}
