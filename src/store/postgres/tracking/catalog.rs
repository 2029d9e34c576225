//! What PostgreSQL's catalog says about the program's tables and our triggers on them.

use postgres::GenericClient;
use postgres::types::{ToSql, Type};
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use crate::error::Result;
use crate::store::json;

/// A table's name is bare if the search path finds it, and otherwise `schema.table`.
const RELATIONS: &str = "SELECT c.oid, relname, nspname, relkind, relpersistence, relfilenode, \
    format('%I.%I', nspname, relname) AS place, \
    CASE WHEN pg_table_is_visible(c.oid) THEN relname::text ELSE nspname || '.' || relname END AS name, \
    relkind IN ('r', 'p') AND NOT relispartition AND NOT starts_with(relname, 'rowwatch_') \
        AND NOT starts_with(nspname, 'pg_') AND nspname != 'information_schema' AS is_ordinary \
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace";

/// Those of any store. Disabling or enabling one rewrites its row, and not those of its dependencies.
const TRIGGERS: &str = "SELECT tgrelid, tgname, format('%I.%I', nspname, relname) AS place, \
    encode(tgargs, 'hex') AS arguments, pronamespace::regnamespace::text AS store, \
    coalesce(pronamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('rowwatch_meta')), true) AS is_ours, \
    tgenabled IN ('O', 'A') AS is_enabled, \
    NOT EXISTS (SELECT FROM pg_depend d WHERE classid = 'pg_trigger'::regclass AND objid = t.oid AND d.xmin = t.xmin OFFSET 0) AS was_switched \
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
    pub fingerprint: Fingerprint,
    /// A column is younger than our triggers, and has been converted or has taken another's place.
    /// That is telling only for a restored table, which begins with neither.
    pub was_altered_since_restore: bool,
    pub virtual_columns: Vec<String>,
    /// The columns whose type is a domain over one that has the form `$blob` or `$real`.
    pub domain_columns: Vec<String>,
    pub has_deferrable_key: bool,
    /// It is unlogged, or one of its partitions is.
    pub is_unlogged: bool,
    pub has_foreign_partition: bool,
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
    let unqualified = name.match_indices('.').map(|it| &name[it.0 + 1..]);
    let names = Vec::from_iter([name].into_iter().chain(unqualified));
    let sql = format!(
        "SELECT oid FROM ({RELATIONS}) it WHERE relname = ANY (($1 || lower($1[1]))::name[]) \
         AND (name IN ($1[1], lower($1[1])) OR nspname || '.' || relname = $1[1]) ORDER BY name = $1[1] DESC LIMIT 1"
    );
    let found = client.query_typed(&sql, &[(&names, Type::TEXT_ARRAY)])?;
    Ok(describe(client, &found)?.pop())
}

/// The ordinary table at this place.
pub(super) fn at(client: &mut impl GenericClient, place: &str) -> Result<Option<Table>> {
    let sql = format!(
        "SELECT oid FROM ({RELATIONS}) it WHERE relname = (parse_ident($1))[2]::name AND place = $1 AND is_ordinary"
    );
    let found = client.query_typed(&sql, &[(&place, Type::TEXT)])?;
    Ok(describe(client, &found)?.pop())
}

/// The tables at these places, and those that have our triggers: all of them, or only those whose
/// events have one of these names.
pub(super) fn tracked_or_at(
    client: &mut impl GenericClient,
    places: &[&str],
    names: Option<&[&str]>,
) -> Result<Vec<Table>> {
    let sql = format!(
        "SELECT found FROM ( \
            SELECT oid FROM unnest($1) wanted, LATERAL (SELECT oid FROM ({RELATIONS}) it \
                WHERE relname = (parse_ident(wanted))[2]::name AND place = wanted OFFSET 0) it \
            UNION SELECT tgrelid FROM pg_trigger WHERE tgname = '!rowwatch_row' AND tgparentid = 0 AND ($2 IS NULL OR EXISTS ( \
                SELECT FROM unnest($2) name WHERE position(convert_to(name, getdatabaseencoding()) || decode('00', 'hex') IN tgargs) = 1)) \
         ) it (found) ORDER BY found"
    );
    let params: [(&(dyn ToSql + Sync), _); 2] =
        [(&places, Type::TEXT_ARRAY), (&names, Type::TEXT_ARRAY)];
    let found = client.query_typed(&sql, &params)?;
    let mut tables = describe(client, &found)?;
    tables.retain(|it| it.is_ordinary);
    Ok(tables)
}

/// The ordinary tables on the search path.
pub(super) fn visible(client: &mut impl GenericClient) -> Result<Vec<String>> {
    let sql =
        format!("SELECT name FROM ({RELATIONS}) it WHERE is_ordinary AND pg_table_is_visible(oid)");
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

/// The tables whose oids these rows have.
fn describe(client: &mut impl GenericClient, found: &[postgres::Row]) -> Result<Vec<Table>> {
    if found.is_empty() {
        return Ok(Vec::new());
    }
    let oids: Vec<u32> = found
        .iter()
        .map(|row| row.try_get(0))
        .collect::<Result<_, _>>()?;
    let sql = format!(
        "WITH relation AS NOT MATERIALIZED ({RELATIONS}), trigger AS NOT MATERIALIZED ({TRIGGERS}) {}",
        include_str!("tables.sql")
    );
    // The planner's estimates are far too high, and compiling the query would take seconds.
    let usual: String = client
        .query_typed_one(
            "SELECT current_setting('jit'), set_config('jit', 'off', true)",
            &[],
        )?
        .try_get(0)?;
    let rows = client.query_typed(&sql, &[(&oids, Type::OID_ARRAY)])?;
    client.execute_typed(
        "SELECT set_config('jit', $1, true)",
        &[(&usual, Type::TEXT)],
    )?;
    decode(rows)
}

fn decode<T: serde::de::DeserializeOwned>(rows: Vec<postgres::Row>) -> Result<Vec<T>> {
    rows.iter()
        .map(|row| json::decode(row.try_get(0)?))
        .collect()
}
