//! The schema that a store lives in, and the role that owns it.

use postgres::GenericClient;

use crate::error::Result;
use crate::store::Tx;
use crate::store::sql::Fields;

const SCHEMA: &str = "(SELECT relnamespace FROM pg_class WHERE oid = 'rowwatch_meta'::regclass)";

pub(super) fn location(tx: &mut Tx<'_>) -> Result<String> {
    let sql = format!("SELECT format('%s, schema %s', current_database(), {SCHEMA}::regnamespace)");
    tx.value(&sql, &[])
}

/// What a migration adds goes where the store is and belongs to its owner, whoever runs it.
pub(super) fn prepare_migration(tx: &mut Tx<'_>, format: u32) -> Result<()> {
    if format > 0 {
        let sql = "SELECT set_config('search_path', relnamespace::regnamespace || ', pg_temp', true), \
                   set_config('role', pg_get_userbyid(relowner), true) FROM pg_class WHERE oid = 'rowwatch_meta'::regclass";
        return tx.sql.script(sql);
    }
    let others = "SELECT current_schema()::text, schemaname::text FROM pg_tables WHERE tablename = 'rowwatch_meta'";
    let read = |it: &mut Fields<'_>| Ok((it.get::<Option<String>>()?, it.get::<String>()?));
    for (own, other) in tx.all(others, &[], read)? {
        log::warn!(
            "creating a second store, in the schema {:?}: the one in {other:?} is not on this role's search path",
            own.unwrap_or_default()
        );
    }
    Ok(())
}

/// The functions that run with their owner's rights have the schema's name in their settings. It
/// gives the statements that bring them up to date after a rename.
pub(super) fn renaming(client: &mut impl GenericClient) -> Result<String> {
    let sql = format!(
        "SELECT coalesce(string_agg(format('ALTER FUNCTION %s SET search_path = %s;', oid::regprocedure, path), ''), '') \
         FROM pg_proc, concat({SCHEMA}::regnamespace, ', pg_temp') path \
         WHERE pronamespace = {SCHEMA} AND proname >= 'rowwatch_' AND proname < 'rowwatch`' \
         AND prosecdef AND 'search_path=' || path != ALL (proconfig)"
    );
    Ok(client.query_typed_one(&sql, &[])?.try_get(0)?)
}

pub(super) fn drop_own_objects(tx: &mut Tx<'_>) -> Result<()> {
    let sql = format!(
        "SELECT string_agg(format('DROP FUNCTION %s CASCADE;', oid::regprocedure), '') FROM pg_proc \
         WHERE pronamespace = {SCHEMA} AND starts_with(proname, 'rowwatch_')"
    );
    let functions: String = tx.value(&sql, &[])?;
    tx.sql.script(&(functions + "DROP VIEW rowwatch_new_jobs; DROP TABLE rowwatch_staged; DROP SEQUENCE rowwatch_seq"))
}
