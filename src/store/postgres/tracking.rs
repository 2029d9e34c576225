//! Installs and removes the triggers of tracked tables. They call `rowwatch_track`.

use postgres::GenericClient;
use postgres::types::Type;

use crate::error::{Error, Result};

const TRIGGERS: [(&str, &str, &str); 3] = [
    (
        "rowwatch_lock",
        "BEFORE INSERT OR UPDATE OR DELETE",
        "STATEMENT",
    ),
    // Triggers fire in the order of their names, and one of the program's may write again.
    (
        "\"!rowwatch_row\"",
        "AFTER INSERT OR UPDATE OR DELETE",
        "ROW",
    ),
    ("\"!rowwatch_truncate\"", "AFTER TRUNCATE", "STATEMENT"),
];

/// A table's name is bare if the search path finds it, and otherwise `schema.table`.
const TABLES: &str = "SELECT c.oid, relname, nspname, \
    CASE WHEN pg_table_is_visible(c.oid) THEN relname::text ELSE nspname || '.' || relname END AS name, \
    relkind IN ('r', 'p') AND NOT relispartition AND relname NOT LIKE 'rowwatch\\_%' \
        AND nspname NOT LIKE 'pg\\_%' AND nspname != 'information_schema' AS is_ordinary, \
    EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = 'rowwatch_lock') AS is_tracked \
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace";

struct Table {
    oid: u32,
    name: String,
    /// Safe to put in SQL.
    quoted: String,
    is_ordinary: bool,
    is_tracked: bool,
}

pub(super) fn track(
    client: &mut impl GenericClient,
    name: &str,
    excluded: Option<&[String]>,
) -> Result<()> {
    let table = find(client, name)?.ok_or_else(|| Error::not_found("table", name))?;
    if !table.is_ordinary {
        return Err(Error::invalid(
            "table",
            format!("{name:?} is not an ordinary table of the program's"),
        ));
    }
    let excluded =
        &excluded.map_or_else(|| excluded_columns(client, &table), |it| Ok(it.to_vec()))?;
    let sql = "SELECT attname::text, EXISTS (SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'p' \
               AND attnum = ANY (conkey)) FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped";
    let rows = client.query_typed(sql, &[(&table.oid, Type::OID)])?;
    let columns = rows
        .iter()
        .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
        .collect::<Result<Vec<(&str, bool)>>>()?;
    for column in excluded {
        if columns
            .iter()
            .find(|it| it.0 == column)
            .ok_or_else(|| Error::not_found("column", column))?
            .1
        {
            return Err(Error::invalid(
                "excluded column",
                format!("{column:?} is part of the primary key"),
            ));
        }
    }
    let known: Vec<&str> = columns
        .iter()
        .map(|it| it.0)
        .filter(|_| !excluded.is_empty())
        .collect();
    let arguments: String = client
        .query_typed_one(
            "SELECT format('%L, %L, %L', $1, $2, $3)",
            &[
                (&table.name, Type::TEXT),
                (&excluded, Type::TEXT_ARRAY),
                (&known, Type::TEXT_ARRAY),
            ],
        )?
        .try_get(0)?;
    drop_triggers(client, &table)?;
    let create = TRIGGERS.map(|(trigger, when, level)| {
        format!("CREATE TRIGGER {trigger} {when} ON {} FOR EACH {level} EXECUTE FUNCTION rowwatch_track({arguments});", table.quoted)
    });
    Ok(client.batch_execute(&create.concat())?)
}

pub(super) fn untrack(client: &mut impl GenericClient, name: &str) -> Result<bool> {
    let tracked = find(client, name)?.filter(|it| it.is_tracked);
    Ok(tracked
        .map(|table| drop_triggers(client, &table))
        .transpose()?
        .is_some())
}

pub(super) fn excluded(client: &mut impl GenericClient, name: &str) -> Result<Vec<String>> {
    find(client, name)?.map_or(Ok(Vec::new()), |table| excluded_columns(client, &table))
}

/// The tracked ones of every schema, and the others on the search path.
pub(super) fn user_tables(client: &mut impl GenericClient) -> Result<Vec<(String, bool)>> {
    let sql = format!(
        "SELECT name, is_tracked FROM ({TABLES}) it WHERE is_ordinary AND (is_tracked OR pg_table_is_visible(oid)) ORDER BY 1"
    );
    client
        .query_typed(&sql, &[])?
        .iter()
        .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
        .collect()
}

/// The exact name comes first, and then the lower case that an unquoted name was folded to.
fn find(client: &mut impl GenericClient, name: &str) -> Result<Option<Table>> {
    let sql = format!(
        "SELECT oid, name, format('%I.%I', nspname, relname), is_ordinary, is_tracked FROM ({TABLES}) it \
         WHERE name IN ($1, lower($1)) OR nspname || '.' || relname = $1 ORDER BY name = $1 DESC LIMIT 1"
    );
    let read = |row: postgres::Row| {
        Ok(Table {
            oid: row.try_get(0)?,
            name: row.try_get(1)?,
            quoted: row.try_get(2)?,
            is_ordinary: row.try_get(3)?,
            is_tracked: row.try_get(4)?,
        })
    };
    client
        .query_typed_opt(&sql, &[(&name, Type::TEXT)])?
        .map(read)
        .transpose()
}

/// From the triggers' arguments, each of which ends in a zero byte.
fn excluded_columns(client: &mut impl GenericClient, table: &Table) -> Result<Vec<String>> {
    let sql = "SELECT tgargs FROM pg_trigger WHERE tgrelid = $1 AND tgname = 'rowwatch_lock'";
    let Some(row) = client.query_typed_opt(sql, &[(&table.oid, Type::OID)])? else {
        return Ok(Vec::new());
    };
    let arguments = String::from_utf8_lossy(row.try_get(0)?);
    let array = arguments.split('\0').nth(1);
    Ok(client
        .query_typed_one("SELECT $1::text[]", &[(&array, Type::TEXT)])?
        .try_get(0)?)
}

fn drop_triggers(client: &mut impl GenericClient, table: &Table) -> Result<()> {
    let drop = TRIGGERS
        .map(|(trigger, ..)| format!("DROP TRIGGER IF EXISTS {trigger} ON {};", table.quoted));
    Ok(client.batch_execute(&drop.concat())?)
}
