//! Creates the tables and migrates them. `user_version` is left to the program.

use std::sync::atomic::Ordering;

use super::sql::params;
use super::{Store, Tx};
use crate::error::{Error, Result};

/// The tables of both back ends, after the format that has added each.
const TABLES: &[(u32, &str)] = &[
    (1, "events"),
    (1, "cursors"),
    (1, "dead_letters"),
    (1, "streams"),
    (1, "jobs"),
    (1, "steps"),
    (1, "signals"),
    (1, "queues"),
    (1, "starts"),
    (1, "schedules"),
    (2, "spared_types"),
    (2, "counters"),
    (3, "finished_jobs"),
];

pub(super) const FORMAT: u32 = 3;

pub(super) fn migrate(store: &Store) -> Result<()> {
    apply(store)?;
    store.read(validate)
}

fn validate(tx: &mut Tx<'_>) -> Result<()> {
    let (found, format) = (tx.operations().own_tables(tx)?, format(tx)?);
    let mut expected = TABLES.iter().filter(|it| it.0 <= format).map(|it| it.1);
    match expected.find(|name| !found.contains(&format!("rowwatch_{name}"))) {
        Some(name) => Err(Error::damaged(format!(
            "the table rowwatch_{name} is missing"
        ))),
        None => Ok(()),
    }
}

fn apply(store: &Store) -> Result<()> {
    let supported = FORMAT;
    let checked_format = |tx: &mut Tx<'_>| match format(tx)? {
        found if found > supported => Err(Error::NewerFormat { found, supported }),
        found => Ok(found),
    };
    let found = store.read(checked_format)?;
    if found == supported || store.may_be_old.load(Ordering::Relaxed) {
        return Ok(());
    }
    let migrated = store.change(|tx| {
        tx.operations().lock_schema(tx)?;
        // Another process may have come first.
        let found = checked_format(tx)?;
        tx.operations().migrate(tx, found)?;
        tx.execute("UPDATE rowwatch_meta SET format = ?1", params![FORMAT])
            .map(drop)
    });
    match migrated {
        Err(Error::ReadOnly) if found == 0 => Err(Error::NoStore),
        Err(error) if found > 0 && error.is_refused_write() => {
            store.may_be_old.store(true, Ordering::Relaxed);
            Ok(())
        }
        other => other,
    }
}

/// Zero where there are no tables.
pub(super) fn format(tx: &mut Tx<'_>) -> Result<u32> {
    match tx
        .operations()
        .own_tables(tx)?
        .iter()
        .any(|it| it == "rowwatch_meta")
    {
        true => tx.value("SELECT format FROM rowwatch_meta", &[]),
        false => Ok(0),
    }
}

/// The error for a database without the store's tables.
pub(super) fn explain_absence(tx: &mut Tx<'_>) -> Result<Error> {
    let tables = Vec::from_iter(
        tx.sql
            .tables_with_triggers()?
            .iter()
            .map(|it| format!("{it:?}")),
    );
    if tables.is_empty() {
        return Ok(Error::NoStore);
    }
    Ok(Error::damaged(format!(
        "the store's tables were dropped and its triggers were not, so writes to {} fail or have no events: \
         run `rowwatch migrate` to go on tracking, or `rowwatch untrack` to stop",
        tables.join(", ")
    )))
}

pub(super) fn drop_all(tx: &mut Tx<'_>) -> Result<()> {
    let names = TABLES.iter().map(|it| it.1).chain(["meta", "tracked"]);
    tx.operations().drop_own_objects(tx)?;
    tx.sql.script(&String::from_iter(
        names.map(|it| format!("DROP TABLE rowwatch_{it};")),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Database;

    #[test]
    fn a_migration_is_applied_whole_or_not_at_all() {
        let db = Database::open_in_memory().unwrap();
        let run = |sql| db.write(|tx| tx.execute_batch(sql)).unwrap();
        run("CREATE TABLE rowwatch_counters (in_the_way)");
        assert!(Store::open(&db).is_err());
        assert!(matches!(Store::open_existing(&db), Err(Error::NoStore)));
        run("DROP TABLE rowwatch_counters");
        assert_eq!(Store::open(&db).unwrap().read(format).unwrap(), FORMAT);
        run("UPDATE rowwatch_meta SET format = format + 1");
        assert!(matches!(Store::open(&db), Err(Error::NewerFormat { .. })));
    }
}
