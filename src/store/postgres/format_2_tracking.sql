-- A tracked table has two row triggers, which fire one after the other. The first turns the row
-- into JSON with the writer's own rights, because a type's cast to json is somebody's code. The
-- second has the store's rights, and only ever sees text.

-- It names nothing of ours, since the writer may have no right to our schema.
CREATE OR REPLACE FUNCTION rowwatch_take() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    taken text;
BEGIN
    taken := set_config('rowwatch.old', coalesce(to_json(OLD)::text, ''), true);
    taken := set_config('rowwatch.new', coalesce(to_json(NEW)::text, ''), true);
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION rowwatch_json(given anyelement) RETURNS json LANGUAGE plpgsql
    AS $$ BEGIN RETURN to_json(given); END $$;

-- A value must look the same whoever writes it.
DO $$
DECLARE
    routine text;
BEGIN
    FOREACH routine IN ARRAY ARRAY['rowwatch_take()', 'rowwatch_json(anyelement)'] LOOP
        EXECUTE 'ALTER FUNCTION ' || routine || $settings$
            SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 SET bytea_output = 'hex'
            SET timezone = 'UTC' SET datestyle = 'ISO, MDY' SET intervalstyle = 'postgres' SET lc_monetary = 'C'
        $settings$;
    END LOOP;
END $$;

-- The type json can hold escapes on which its own operators fail, such as \u0000. These hide every
-- escape that to_json would not make of a name or of text, and bring it back.
CREATE OR REPLACE FUNCTION rowwatch_hide_escapes(given json) RETURNS json LANGUAGE sql IMMUTABLE AS $$
    SELECT regexp_replace(given::text, E'(?<!\\\\)((?:\\\\\\\\)*\\\\u)(?!000[^0]|001)', E'\\1007f', 'g')::json
$$;
CREATE OR REPLACE FUNCTION rowwatch_show_escapes(given text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT regexp_replace(given, E'(?<!\\\\)((?:\\\\\\\\)*\\\\u)007f', E'\\1', 'g')
$$;

-- A row in the form that SQLite's triggers give it. If a `required` one of the excluded columns is
-- gone it may have been renamed, so then only the `known` columns are given.
DROP FUNCTION rowwatch_image(oid, json, text[], text[]);
CREATE OR REPLACE FUNCTION rowwatch_image(relation oid, given json, excluded text[], required text[], known text[])
RETURNS json LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (
        SELECT '{' || coalesce(string_agg(to_json(name)::text || ':' || CASE
            WHEN NOT starts_with(value::text, E'"\\\\x') AND value::text NOT IN ('"NaN"', '"Infinity"', '"-Infinity"')
                THEN value::text
            ELSE coalesce((
                SELECT CASE WHEN atttypid = 'bytea'::regtype THEN '{"$blob":"' || substr(value #>> '{}', 3) || '"}'
                    WHEN atttypid IN ('float4'::regtype, 'float8'::regtype, 'numeric'::regtype) THEN '{"$real":' || value::text || '}' END
                FROM pg_attribute WHERE attrelid = relation AND attname = name::name
            ), value::text) END, ',' ORDER BY n), '') || '}'
        FROM json_each(given) WITH ORDINALITY AS it (name, value, n)
        WHERE name != ALL (excluded) AND (name = ANY (known) OR required <@ ARRAY(SELECT json_object_keys(given)))
    );
END $$;

CREATE OR REPLACE FUNCTION rowwatch_key_columns(relation oid) RETURNS text[] LANGUAGE sql STABLE AS $$
    SELECT ARRAY(
        SELECT attname::text FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = relation AND contype = 'p' ORDER BY array_position(conkey, attnum)
    )
$$;

-- NULL if one of the columns is missing.
CREATE OR REPLACE FUNCTION rowwatch_key_of(image json, columns text[]) RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    name text;
    parts text := '';
    part json := image -> columns[1];
BEGIN
    IF cardinality(columns) <= 1 THEN
        RETURN coalesce(part ->> '$blob', part ->> '$real', part #>> '{}');
    END IF;
    FOREACH name IN ARRAY columns LOOP
        parts := parts || ',' || (image -> name)::text;
    END LOOP;
    RETURN '[' || substr(parts, 2) || ']';
END $$;

-- The event for a change, or NULLs if there is to be none. `settings` are a trigger's arguments: the
-- table's name, its excluded, known, required and key columns, and whether only changes are wanted.
CREATE OR REPLACE FUNCTION rowwatch_describe(relation oid, was json, becomes json, settings text[],
    OUT key text, OUT payload text, OUT metadata text) LANGUAGE plpgsql STABLE AS $$
DECLARE
    whole text := concat(was, becomes);
    has_escapes boolean := strpos(whole, E'\\u') > 0;
    columns text[] := settings[4];
    old_key text;
BEGIN
    IF has_escapes THEN
        was := rowwatch_hide_escapes(was);
        becomes := rowwatch_hide_escapes(becomes);
    END IF;
    IF settings[1] != '{}' OR strpos(whole, E'"\\\\x') > 0 OR strpos(whole, '"NaN"') > 0 OR strpos(whole, 'Infinity"') > 0 THEN
        was := rowwatch_image(relation, was, settings[1]::text[], settings[3]::text[], settings[2]::text[]);
        becomes := rowwatch_image(relation, becomes, settings[1]::text[], settings[3]::text[], settings[2]::text[]);
    END IF;
    key := rowwatch_key_of(coalesce(becomes, was), columns);
    IF key IS NULL AND columns != '{}' THEN
        -- A column of the key has been renamed.
        columns := rowwatch_key_columns(relation);
        key := rowwatch_key_of(coalesce(becomes, was), columns);
    END IF;
    IF was IS NOT NULL AND becomes IS NOT NULL THEN
        old_key := rowwatch_key_of(was, columns);
        IF old_key != key THEN
            metadata := '{"old_key":' || to_json(old_key)::text || '}';
        ELSIF settings[5] = 'true' THEN
            IF was::text = becomes::text THEN
                RETURN;
            END IF;
            SELECT '{' || string_agg(to_json(name)::text || ':' || old::text, ',' ORDER BY n) || '}',
                '{' || string_agg(to_json(name)::text || ':' || new::text, ',' ORDER BY n) || '}'
            INTO was, becomes
            FROM ROWS FROM (json_each(was), json_each(becomes)) WITH ORDINALITY AS it (name, old, same, new, n)
            WHERE name = ANY (columns) OR old::text != new::text;
        END IF;
    END IF;
    payload := '{"old":' || coalesce(was::text, 'null') || ',"new":' || coalesce(becomes::text, 'null') || '}';
    IF has_escapes THEN
        payload := rowwatch_show_escapes(payload);
    END IF;
END $$;

-- The second trigger, and that of TRUNCATE.
CREATE OR REPLACE FUNCTION rowwatch_stage() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    was text := nullif(current_setting('rowwatch.old', true), '');
    becomes text := nullif(current_setting('rowwatch.new', true), '');
    -- The writer may have no right to read the row.
    done text := set_config('rowwatch.old', '', true) || set_config('rowwatch.new', '', true);
    op text := lower(TG_OP);
    key text;
    payload text := '{"old":' || coalesce(was, 'null') || ',"new":' || coalesce(becomes, 'null') || '}';
    metadata text;
BEGIN
    IF to_regclass('rowwatch_staged') IS NULL THEN
        -- The store's schema has been renamed, or its tables are gone. The write must go through.
        PERFORM set_config('search_path', pronamespace::regnamespace::text || ', pg_temp', true)
        FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid WHERE tgrelid = TG_RELID AND tgname = TG_NAME;
        IF to_regclass('rowwatch_staged') IS NULL THEN
            RETURN NULL;
        END IF;
    END IF;
    -- Most rows are right as they are. A seventh argument names the key if nothing else is asked for.
    IF TG_NARGS = 7 AND payload NOT LIKE ALL (ARRAY[E'%\\\\u%', E'%"\\\\\\\\x%', '%"NaN"%', '%Infinity"%']) THEN
        key := coalesce(becomes, was)::json ->> TG_ARGV[6];
    END IF;
    IF key IS NOT NULL AND (TG_OP != 'UPDATE' OR key = was::json ->> TG_ARGV[6]) THEN
        NULL;
    ELSIF TG_LEVEL = 'ROW' THEN
        SELECT * INTO key, payload, metadata FROM rowwatch_describe(TG_RELID, was::json, becomes::json, TG_ARGV);
        IF payload IS NULL OR coalesce(was, becomes) IS NULL THEN
            RETURN NULL;
        END IF;
    ELSIF TG_NAME = '!rowwatch_part' THEN
        -- The rows of one partition are gone, unless the whole table has just been emptied.
        IF (SELECT type FROM rowwatch_staged WHERE xid = pg_current_xact_id() ORDER BY id DESC LIMIT 1)
            IN (TG_ARGV[0] || '.truncate', TG_ARGV[0] || '.reset') THEN
            RETURN NULL;
        END IF;
        op := 'reset';
        payload := '{"table":' || to_json(TG_ARGV[0])::text || '}';
    END IF;
    INSERT INTO rowwatch_staged (type, key, payload, metadata) VALUES (TG_ARGV[0] || '.' || op, key, payload, metadata);
    IF coalesce(lower(current_setting('rowwatch.notify', true)), '') NOT IN ('off', 'false', 'no', '0') THEN
        done := pg_notify('rowwatch', 'rowwatch_events');
    END IF;
    RETURN NULL;
END $$;
REVOKE EXECUTE ON FUNCTION rowwatch_stage() FROM PUBLIC;

-- For the triggers of format 1, until they are replaced. That needs a lock on each table, which
-- this migration must not wait for.
CREATE OR REPLACE FUNCTION rowwatch_track() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_WHEN = 'AFTER' THEN
        INSERT INTO rowwatch_staged (type, key, payload, metadata)
        SELECT TG_ARGV[0] || '.' || lower(TG_OP), * FROM rowwatch_describe(TG_RELID, rowwatch_json(OLD), rowwatch_json(NEW),
            TG_ARGV || ARRAY[TG_ARGV[1], rowwatch_key_columns(TG_RELID)::text, 'false']);
        PERFORM pg_notify('rowwatch', 'rowwatch_events');
    END IF;
    RETURN NULL;
END $$;
