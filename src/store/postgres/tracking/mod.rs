//! Installs and removes the triggers of tracked tables, and mends them when the schema has changed.

mod catalog;
mod fingerprint;
mod patience;
mod records;
mod snapshot;
mod survey;
mod triggers;

use std::collections::BTreeMap;
use std::time::Duration;

use postgres::GenericClient;
use postgres::types::Type;

use crate::error::{Error, Result};
use crate::store::Problem;
use crate::store::tracker::{self, Amendment, Bookmark, Recording};
use catalog::{Table, Trigger};
use patience::giving_way;
use records::Record;
use survey::{Fault, Tracked};

/// How long a call that was asked for waits for a table, and how long one that nobody asked for.
const PATIENCE: Duration = Duration::from_secs(60);
const BRIEF_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Occasion {
    Request,
    Passing,
}

pub(super) fn track(
    client: &mut impl GenericClient,
    name: &str,
    amendment: Amendment<'_>,
) -> Result<()> {
    giving_way(client, PATIENCE, |client| {
        lock(client)?;
        let table = catalog::find(client, name)?.ok_or_else(|| Error::not_found("table", name))?;
        if !table.is_ordinary {
            return Err(tracker::not_ordinary(name));
        }
        let earlier = tracked_as(client, &table)?;
        if earlier.is_none() && table.has_deferrable_key {
            return Err(deferrable_key(&table));
        }
        let mut record = Record {
            place: table.place.clone(),
            name: table.name.clone(),
            shape: table.shape.clone(),
            fingerprint: Some(table.fingerprint.clone()),
            ..Record::default()
        };
        if let Some(earlier) = &earlier {
            if let (Some(Fault::LostExclusion(column)), None) =
                (earlier.fault(), amendment.excluded)
            {
                return Err(tracker::lost_exclusion(name, &column));
            }
            record = earlier.renewed(&table);
        }
        record.recording = amendment.applied_to(&record.recording);
        for column in amendment.excluded.unwrap_or_default() {
            if !table.shape.has_column(column) {
                return Err(Error::not_found("column", column));
            }
            if table.shape.key.contains(column) {
                return Err(tracker::excluded_key(column));
            }
        }
        install(client, &table, &record, earlier.as_ref()).map(|()| warn_of_blind_spots(&table))
    })
}

pub(super) fn untrack(client: &mut impl GenericClient, name: &str) -> Result<bool> {
    giving_way(client, PATIENCE, |client| {
        lock(client)?;
        let Some(tracked) = find(client, name)? else {
            return Ok(false);
        };
        let own = tracked
            .table
            .iter()
            .flat_map(|table| table.triggers.iter().filter(|it| it.place == table.place));
        let partitions = partition_triggers(client, &tracked)?;
        client.batch_execute(&String::from_iter(
            own.chain(&partitions)
                .chain(&tracked.left_behind)
                .filter(|it| it.is_ours)
                .map(triggers::drop_sql),
        ))?;
        if tracked.fault().is_some_and(|it| it != Fault::Outdated) && !tracked.record.has_ended {
            reset(client, &tracked.record.name, None)?;
        }
        records::delete(client, &tracked.record.place).map(|()| true)
    })
}

pub(super) fn recording(client: &mut impl GenericClient, name: &str) -> Result<Option<Recording>> {
    Ok(find(client, name)?.map(|it| it.record.recording))
}

/// Those of all tracked tables, by name.
pub(super) fn recordings(client: &mut impl GenericClient) -> Result<Vec<(String, Recording)>> {
    let all = survey::all(client)?.into_iter();
    let named = all.filter_map(|it| Some((it.table?.name, it.record.recording)));
    Ok(BTreeMap::from_iter(named).into_iter().collect())
}

/// The tracked ones of every schema, and the others on the search path.
pub(super) fn user_tables(client: &mut impl GenericClient) -> Result<Vec<(String, bool)>> {
    let mut tables =
        BTreeMap::from_iter(catalog::visible(client)?.into_iter().map(|it| (it, false)));
    tables.extend(
        survey::all(client)?
            .into_iter()
            .filter_map(|it| Some((it.table?.name, true))),
    );
    Ok(tables.into_iter().collect())
}

pub(super) fn tables_with_triggers(client: &mut impl GenericClient) -> Result<Vec<String>> {
    // Without tables of its own, it cannot tell its triggers from those of a store in another schema.
    let sql = "SELECT tgrelid::regclass::text FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid \
               WHERE tgname = '!rowwatch_row' AND tgparentid = 0 AND pg_function_is_visible(p.oid) ORDER BY 1";
    client
        .query_typed(sql, &[])?
        .iter()
        .map(|row| Ok(row.try_get(0)?))
        .collect()
}

pub(super) fn problems(client: &mut impl GenericClient) -> Result<Vec<Problem>> {
    Ok(survey::problems(&survey::all(client)?))
}

pub(super) fn count_rows(client: &mut impl GenericClient, name: &str) -> Result<u64> {
    let (table, _) = sound(client, name)?;
    snapshot::count_rows(client, &table)
}

pub(super) fn snapshot_part(
    client: &mut impl GenericClient,
    name: &str,
    bookmark: &mut Bookmark,
) -> Result<u64> {
    giving_way(client, PATIENCE, |client| {
        let (table, record) = sound(client, name)?;
        snapshot::append_part(client, &table, &record, bookmark)
    })
}

/// The triggers name no column and hinder no migration, so they stay, and go on recording.
pub(super) fn set_lifted(client: &mut impl GenericClient, is_lifted: bool) -> Result<()> {
    records::set_lifted(client, is_lifted)
}

/// The places of the tables that need mending. Each is mended in a transaction of its own, since
/// holding one table while waiting for another can deadlock the program.
pub(super) fn due(client: &mut impl GenericClient, occasion: Occasion) -> Result<Vec<String>> {
    let all = survey::all(client)?.into_iter();
    Ok(all
        .filter(|it| is_due(it, occasion))
        .map(|it| it.record.place)
        .collect())
}

pub(super) fn mend(client: &mut impl GenericClient, place: &str, occasion: Occasion) -> Result<()> {
    let patience = if occasion == Occasion::Request {
        PATIENCE
    } else {
        BRIEF_PATIENCE
    };
    giving_way(client, patience, |client| {
        lock(client)?;
        let is_meant = |it: &Tracked| it.record.place == place && is_due(it, occasion);
        let table = catalog::at(client, place)?;
        let around = survey::around(client, place, table.as_ref())?;
        let Some(tracked) = around.into_iter().find(is_meant) else {
            return Ok(());
        };
        let name = &tracked.record.name;
        match (&tracked.table, tracked.fault()) {
            (Some(table), Some(fault @ (Fault::Stale | Fault::Outdated))) => {
                install(client, table, &tracked.renewed(table), Some(&tracked))?;
                if fault == Fault::Stale {
                    log::warn!(
                        "{name:?} may have changed without events, and its readers were told to read it again"
                    );
                }
                Ok(())
            }
            _ => {
                log::warn!(
                    "the tracked table {name:?} is gone, or no longer has an excluded column"
                );
                reset(client, name, None)?;
                records::save(
                    client,
                    &Record {
                        has_ended: true,
                        ..tracked.record.clone()
                    },
                )
            }
        }
    })
}

fn is_due(tracked: &Tracked, occasion: Occasion) -> bool {
    tracked.is_due() && (occasion == Occasion::Request || !tracked.is_left_alone())
}

fn sound(client: &mut impl GenericClient, name: &str) -> Result<(Table, Record)> {
    let tracked = find(client, name)?.ok_or_else(|| Error::not_found("tracked table", name))?;
    match (tracked.fault(), tracked.table) {
        (_, Some(table)) if table.has_deferrable_key => Err(deferrable_key(&table)),
        (None | Some(Fault::Outdated), Some(table)) => Ok((table, tracked.record)),
        _ => Err(tracker::unfit_triggers(name)),
    }
}

/// Two rows can then have one key for a while, and their events cannot be told apart.
fn deferrable_key(table: &Table) -> Error {
    let table = table.name.clone();
    Error::invalid("table", Problem::DeferrableKey { table }.to_string())
}

/// By the name of its table, or by the name of its events if the table is gone.
fn find(client: &mut impl GenericClient, name: &str) -> Result<Option<Tracked>> {
    if let Some(table) = catalog::find(client, name)?.filter(|it| it.is_ordinary) {
        return tracked_as(client, &table);
    }
    for record in records::all(client)?.iter().filter(|it| it.name == name) {
        let table = catalog::at(client, &record.place)?;
        let around = survey::around(client, &record.place, table.as_ref())?;
        let is_gone = |it: &Tracked| it.table.is_none() && it.record.name == name;
        if let Some(gone) = around.into_iter().find(is_gone) {
            return Ok(Some(gone));
        }
    }
    Ok(None)
}

fn tracked_as(client: &mut impl GenericClient, table: &Table) -> Result<Option<Tracked>> {
    let mut around = survey::around(client, &table.place, Some(table))?.into_iter();
    Ok(around.find(|it| it.table.as_ref().is_some_and(|it| it.place == table.place)))
}

/// Looking for them reads every trigger, which only a table that has had partitions is worth.
fn partition_triggers(client: &mut impl GenericClient, tracked: &Tracked) -> Result<Vec<Trigger>> {
    match tracked.record.shape.partitions.is_empty()
        && !tracked.table.as_ref().is_some_and(|it| it.is_partitioned)
    {
        true => Ok(Vec::new()),
        false => catalog::partition_triggers(client, &tracked.record.name),
    }
}

/// These changes fire no trigger here, and leave no trace in the catalog.
fn warn_of_blind_spots(table: &Table) {
    let name = &table.name;
    if table.is_unlogged {
        log::warn!(
            "{name:?} is unlogged, so a crash empties it without an event: use ALTER TABLE … SET LOGGED"
        );
    }
    if table.has_foreign_partition {
        log::warn!(
            "{name:?} has a foreign partition, whose writes at its own server have no events: track it there"
        );
    }
}

/// Or two changes to a table's exclusions could undo each other.
fn lock(client: &mut impl GenericClient) -> Result<()> {
    Ok(client.batch_execute("SELECT pg_advisory_xact_lock(rowwatch_key('tracking'))")?)
}

/// Takes no lock on a table whose triggers are right already.
fn install(
    client: &mut impl GenericClient,
    table: &Table,
    record: &Record,
    earlier: Option<&Tracked>,
) -> Result<()> {
    if let Some(other) = table.triggers.iter().find(|it| !it.is_ours) {
        let problem = format!(
            "{:?} is tracked by the store in the schema {}",
            table.name, other.store
        );
        return Err(Error::invalid("table", problem));
    }
    let mut unwanted = match earlier {
        Some(earlier) => partition_triggers(client, earlier)?,
        None => Vec::new(),
    };
    unwanted.retain(|it| !table.shape.partitions.contains(&it.place));
    unwanted.extend(
        table
            .triggers
            .iter()
            .filter(|it| it.name == triggers::LOCK)
            .cloned(),
    );
    unwanted.extend(earlier.iter().flat_map(|it| it.left_behind.clone()));
    // Dropping takes the stronger lock, and so comes first.
    client.batch_execute(&String::from_iter(unwanted.iter().map(triggers::drop_sql)))?;
    if !survey::has_triggers(table, record) {
        client.batch_execute(&String::from_iter(
            triggers::wanted(table, record)
                .iter()
                .map(triggers::Wanted::sql),
        ))?;
    }
    if let Some(earlier) = earlier {
        if earlier.fault().is_some_and(|it| it != Fault::Outdated) {
            reset(client, &earlier.record.name, Some(&record.name))?;
        }
        if earlier.record.place != record.place {
            records::delete(client, &earlier.record.place)?;
        }
    }
    records::save(client, record)
}

fn reset(client: &mut impl GenericClient, name: &str, successor: Option<&str>) -> Result<()> {
    let sql = "WITH added AS (INSERT INTO rowwatch_staged (type, payload) VALUES ($1, $2)) \
               SELECT pg_notify('rowwatch', 'rowwatch_events')";
    for (event_type, payload) in tracker::resets(name, successor) {
        client.execute_typed(sql, &[(&event_type, Type::TEXT), (&payload, Type::TEXT)])?;
    }
    Ok(())
}
