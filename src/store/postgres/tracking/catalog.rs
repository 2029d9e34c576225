//! What PostgreSQL's catalog says about the program's tables and our triggers on them.

use postgres::GenericClient;
use postgres::types::Type;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::store::json;

/// A table's name is bare if the search path finds it, and otherwise `schema.table`.
const TABLES: &str = "SELECT c.oid, relname, nspname, relkind, format('%I.%I', nspname, relname) AS place, \
    CASE WHEN pg_table_is_visible(c.oid) THEN relname::text ELSE nspname || '.' || relname END AS name, \
    relkind IN ('r', 'p') AND NOT relispartition AND NOT starts_with(relname, 'rowwatch_') \
        AND NOT starts_with(nspname, 'pg_') AND nspname != 'information_schema' AS is_ordinary \
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace";

/// Those of any store. Disabling or enabling one rewrites its row, and not those of its dependencies.
const TRIGGERS: &str = "SELECT tgrelid, tgname, format('%I.%I', nspname, relname) AS place, \
    encode(tgargs, 'hex') AS arguments, pronamespace::regnamespace::text AS store, \
    coalesce(pronamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('rowwatch_meta')), true) AS is_ours, \
    tgenabled IN ('O', 'A') AS is_enabled, \
    NOT EXISTS (SELECT FROM pg_depend d WHERE classid = 'pg_trigger'::regclass AND objid = t.oid AND d.xmin = t.xmin) AS was_switched \
    FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid JOIN pg_class c ON c.oid = tgrelid JOIN pg_namespace n ON n.oid = relnamespace \
    WHERE proname IN ('rowwatch_take', 'rowwatch_stage', 'rowwatch_track')";

#[derive(Clone, Deserialize)]
pub(super) struct Table {
    pub name: String,
    /// Its name with its schema, safe to put in SQL.
    pub place: String,
    pub is_ordinary: bool,
    pub is_partitioned: bool,
    #[serde(flatten)]
    pub shape: RecordedShape,
    /// The names of the tables that inherit from it, and are not its partitions.
    pub heirs: Vec<String>,
    /// Its partitions' too.
    pub triggers: Vec<Trigger>,
}

/// When this changes, rows may have changed without an event.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RecordedShape {
    /// Each with its type.
    pub columns: Vec<(String, String)>,
    pub key: Vec<String>,
    /// The places of its partitions, at any depth.
    pub partitions: Vec<String>,
}

#[derive(Clone, Deserialize)]
pub(super) struct Trigger {
    #[serde(rename = "tgname")]
    pub name: String,
    pub place: String,
    /// In hexadecimal, each followed by a zero byte.
    arguments: String,
    /// The schema of the store that it belongs to.
    pub store: String,
    pub is_ours: bool,
    pub is_enabled: bool,
    /// It has been disabled at some time.
    pub was_switched: bool,
}

impl RecordedShape {
    pub fn has_column(&self, name: &str) -> bool {
        self.columns.iter().any(|it| it.0 == name)
    }
}

impl Trigger {
    pub fn arguments(&self) -> Vec<String> {
        let pairs = self.arguments.as_bytes().chunks(2);
        let bytes = Vec::from_iter(
            pairs.filter_map(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 16).ok()),
        );
        String::from_utf8_lossy(&bytes)
            .split_terminator('\0')
            .map(str::to_owned)
            .collect()
    }
}

/// The exact name comes first, and then the lower case that an unquoted name was folded to.
pub(super) fn find(client: &mut impl GenericClient, name: &str) -> Result<Option<Table>> {
    let clauses = "name IN ($1[1], lower($1[1])) OR nspname || '.' || relname = $1[1] ORDER BY name = $1[1] DESC LIMIT 1";
    Ok(select(client, clauses, &[name])?.pop())
}

/// The tables that have our triggers, and those at these places.
pub(super) fn tracked_or_at(
    client: &mut impl GenericClient,
    places: &[&str],
) -> Result<Vec<Table>> {
    let clauses = "is_ordinary AND (place = ANY ($1) OR oid IN (SELECT tgrelid FROM trigger WHERE is_ours AND tgname = '!rowwatch_row')) \
                   ORDER BY name";
    select(client, clauses, places)
}

/// The ordinary tables on the search path.
pub(super) fn visible(client: &mut impl GenericClient) -> Result<Vec<String>> {
    let sql =
        format!("SELECT name FROM ({TABLES}) it WHERE is_ordinary AND pg_table_is_visible(oid)");
    client
        .query_typed(&sql, &[])?
        .iter()
        .map(|row| Ok(row.try_get(0)?))
        .collect()
}

/// The triggers that the partitions of a table keep when they are detached, and those of the rest.
pub(super) fn partition_triggers(
    client: &mut impl GenericClient,
    name: &str,
) -> Result<Vec<Trigger>> {
    let sql = format!(
        "SELECT to_json(it)::text FROM ({TRIGGERS}) it WHERE is_ours AND tgname = '!rowwatch_part'"
    );
    let mut triggers: Vec<Trigger> = decode(client.query_typed(&sql, &[])?)?;
    triggers.retain(|it| it.arguments().first().is_some_and(|it| it == name));
    Ok(triggers)
}

fn select(client: &mut impl GenericClient, clauses: &str, names: &[&str]) -> Result<Vec<Table>> {
    let sql = format!(
        "WITH trigger AS MATERIALIZED ({TRIGGERS}) \
         SELECT json_build_object('name', name, 'place', place, 'is_ordinary', is_ordinary, 'is_partitioned', relkind = 'p', \
         'columns', ARRAY(SELECT json_build_array(attname, concat(typname, ' ', atttypmod)) FROM pg_attribute \
            JOIN pg_type ON pg_type.oid = atttypid WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum), \
         'key', ARRAY(SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey) \
            WHERE conrelid = t.oid AND contype = 'p' ORDER BY array_position(conkey, attnum)), \
         'partitions', ARRAY(SELECT place FROM ({TABLES}) it WHERE oid = ANY (below) AND relkind != 'f' ORDER BY place COLLATE \"C\"), \
         'heirs', ARRAY(SELECT name FROM ({TABLES}) it JOIN pg_inherits ON inhrelid = it.oid WHERE inhparent = t.oid AND is_ordinary), \
         'triggers', ARRAY(SELECT to_json(it) FROM trigger it WHERE tgrelid = t.oid OR tgrelid = ANY (below)))::text \
         FROM (SELECT * FROM ({TABLES}) it WHERE {clauses}) t, LATERAL (SELECT CASE WHEN relkind = 'p' \
            THEN ARRAY(SELECT relid::oid FROM pg_partition_tree(t.oid) WHERE level > 0) END AS below OFFSET 0) tree"
    );
    decode(client.query_typed(&sql, &[(&names, Type::TEXT_ARRAY)])?)
}

fn decode<T: serde::de::DeserializeOwned>(rows: Vec<postgres::Row>) -> Result<Vec<T>> {
    rows.iter()
        .map(|row| json::decode(row.try_get(0)?))
        .collect()
}
