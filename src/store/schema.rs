//! Creates the tables and migrates them. `user_version` is left to the program.

use std::sync::atomic::Ordering;

use super::{Store, Tx};
use crate::error::{Error, Result};

struct Migration {
    shared: &'static str,
    sqlite: &'static str,
    postgres: &'static str,
}

/// Each leads from the format of its index to the next. A released one never changes.
const MIGRATIONS: &[Migration] = &[
    Migration {
        shared: include_str!("format_1.sql"),
        sqlite: include_str!("sqlite/format_1.sql"),
        postgres: include_str!("postgres/format_1.sql"),
    },
    Migration {
        shared: include_str!("format_2.sql"),
        sqlite: concat!(
            include_str!("sqlite/format_2.sql"),
            include_str!("sqlite/format_2_times.sql"),
            include_str!("sqlite/format_2_new_jobs.sql")
        ),
        postgres: concat!(
            include_str!("postgres/format_2.sql"),
            include_str!("postgres/format_2_numbering.sql"),
            include_str!("postgres/format_2_tracking.sql"),
            include_str!("postgres/format_2_new_jobs.sql")
        ),
    },
    Migration {
        shared: "",
        sqlite: include_str!("sqlite/format_3.sql"),
        postgres: include_str!("postgres/format_3.sql"),
    },
];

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
];

pub(super) const FORMAT: u32 = MIGRATIONS.len() as u32;

pub(super) fn migrate(store: &Store) -> Result<()> {
    apply(store, MIGRATIONS)?;
    store.read(validate)?;
    match store.read(|tx| tx.is_format_1())? {
        true => Ok(()),
        false => store.driver.mend_placement(),
    }
}

fn validate(tx: &mut Tx<'_>) -> Result<()> {
    let (found, format) = (tables(tx)?, format(tx)?);
    let mut expected = TABLES.iter().filter(|it| it.0 <= format).map(|it| it.1);
    match expected.find(|name| !found.contains(&format!("rowwatch_{name}"))) {
        Some(name) => Err(Error::damaged(format!(
            "the table rowwatch_{name} is missing"
        ))),
        None => Ok(()),
    }
}

pub(super) fn has_table(format: u32, table: &str) -> bool {
    let name = table.trim_start_matches("rowwatch_");
    TABLES.iter().any(|it| it.0 <= format && it.1 == name)
}

fn tables(tx: &mut Tx<'_>) -> Result<Vec<String>> {
    let sql = tx.either(
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE 'rowwatch%'",
        // Not `to_regclass`, whose cache may not know of a table created while we waited.
        "SELECT tablename::text FROM pg_tables WHERE tablename LIKE 'rowwatch%' AND schemaname = ANY (current_schemas(false))",
    );
    tx.all(sql, &[], |fields| fields.get())
}

fn apply(store: &Store, migrations: &[Migration]) -> Result<()> {
    let supported = migrations.len() as u32;
    let checked_format = |tx: &mut Tx<'_>| match format(tx)? {
        found if found > supported => Err(Error::NewerFormat { found, supported }),
        found => Ok(found),
    };
    let found = store.read(checked_format)?;
    if found == supported || store.may_be_old.load(Ordering::Relaxed) {
        return Ok(());
    }
    let migrated = store.change(|tx| {
        tx.lock("migration")?;
        // Another process may have come first.
        let found = checked_format(tx)?;
        tx.sql.prepare_migration(found)?;
        for migration in &migrations[found as usize..] {
            tx.sql.script(&fill_in(tx, migration.shared))?;
            tx.sql
                .script(&tx.either(migration.sqlite.into(), over_leftovers(migration.postgres)))?;
        }
        tx.sql
            .script(&format!("UPDATE rowwatch_meta SET format = {supported}"))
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
    match tables(tx)?.iter().any(|it| it == "rowwatch_meta") {
        true => tx.value("SELECT format FROM rowwatch_meta", &[]),
        false => Ok(0),
    }
}

impl Tx<'_> {
    /// Whether what format 2 has added is missing. A store that is opened read-only cannot be
    /// migrated, and is read as it is.
    pub(super) fn is_format_1(&mut self) -> Result<bool> {
        Ok(self.store.may_be_old.load(Ordering::Relaxed) && format(self)? == 1)
    }

    /// For a SELECT: text that needs format 2, or a NULL in its place.
    pub(super) fn new_text(&mut self, column: &'static str) -> Result<&'static str> {
        Ok(if self.is_format_1()? {
            "CAST(NULL AS TEXT)"
        } else {
            column
        })
    }

    /// For a SELECT: an integer column that format 2 has added, or a NULL in its place.
    pub(super) fn new_integer(&mut self, column: &'static str) -> Result<&'static str> {
        Ok(if self.is_format_1()? {
            "CAST(NULL AS BIGINT)"
        } else {
            column
        })
    }
}

pub(super) fn require_current(tx: &mut Tx<'_>) -> Result<()> {
    let problem = "it has an older format, which this connection may not migrate: run `rowwatch migrate` as its owner";
    match tx.store.may_be_old.load(Ordering::Relaxed) && format(tx)? < FORMAT {
        true => Err(Error::invalid("store", problem)),
        false => Ok(()),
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

/// An ORM that drops the store's tables leaves its functions and its sequence.
fn over_leftovers(script: &str) -> String {
    script
        .replace("CREATE FUNCTION", "CREATE OR REPLACE FUNCTION")
        .replace("CREATE SEQUENCE", "CREATE SEQUENCE IF NOT EXISTS")
}

pub(super) fn drop_all(tx: &mut Tx<'_>) -> Result<()> {
    let names = TABLES.iter().map(|it| it.1).chain(["meta", "tracked"]);
    tx.sql.drop_own_objects()?;
    tx.sql.script(&String::from_iter(
        names.map(|it| format!("DROP TABLE rowwatch_{it};")),
    ))
}

fn fill_in(tx: &Tx<'_>, template: &str) -> String {
    let identity = "BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY";
    template
        .replace(
            "{SEQ}",
            tx.either("INTEGER PRIMARY KEY", "BIGINT PRIMARY KEY"),
        )
        .replace(
            "{ID}",
            tx.either("INTEGER PRIMARY KEY AUTOINCREMENT", identity),
        )
        // SQLite ends each index with the rowid.
        .replace("{AND_SEQ}", tx.either("", ", seq"))
        .replace(" TEXT", tx.either(" TEXT", " TEXT COLLATE \"C\""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Database;

    #[test]
    fn a_migration_is_applied_whole_or_not_at_all() {
        let store = Store::open(&Database::open_in_memory().unwrap()).unwrap();
        let to = |shared| {
            let step = |shared| Migration {
                shared,
                sqlite: "",
                postgres: "",
            };
            let done = (0..FORMAT).map(|_| step("never run again"));
            apply(&store, &Vec::from_iter(done.chain([step(shared)])))
        };
        assert!(to("CREATE TABLE rowwatch_more (a); not SQL").is_err());
        assert_eq!(store.read(format).unwrap(), FORMAT);
        to("CREATE TABLE rowwatch_more (a)").unwrap();
        assert_eq!(store.read(format).unwrap(), FORMAT + 1);
        assert!(matches!(migrate(&store), Err(Error::NewerFormat { .. })));
    }
}
