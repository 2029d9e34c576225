-- Row triggers fire when their statement ends, and so after those of any statement that has run
-- inside it, in a trigger or a function. A trigger's condition, however, is evaluated as the row
-- changes. So a condition draws the change's id, and the trigger that stages the change looks it up.
--
-- The ids wait in the setting `rowwatch.drawn`, as entries ' TABLE+CTID=ID;' with a minus for a delete.
-- A long list is set aside as a staged row without a type, and `rowwatch.shelved` has an entry for it.

-- Gives the entry for a list that it has set aside: the list's first mark, and where the list is.
CREATE OR REPLACE FUNCTION rowwatch_shelve(list text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    place tid;
BEGIN
    INSERT INTO rowwatch_staged (type, payload) VALUES ('', list) RETURNING ctid INTO place;
    RETURN split_part(list, '=', 1) || '=' || place || ';';
END $$;

-- Makes `rowwatch.firing` the list that has this mark, and gives it. Triggers mostly fire in order,
-- so the mark is mostly the first of its list. Rows are fetched by ctid, which no other serializable
-- transaction can clash with.
CREATE OR REPLACE FUNCTION rowwatch_unshelve(mark text) RETURNS text LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    shelved text := coalesce(current_setting('rowwatch.shelved', true), '');
    firing text := current_setting('rowwatch.firing', true);
    place tid := nullif(split_part(split_part(shelved, mark, 2), ';', 1), '');
    entries text[];
    list text;
BEGIN
    IF place IS NULL THEN
        entries := string_to_array(shelved, ';');
        FOR n IN REVERSE cardinality(entries) - 1 .. 1 LOOP
            SELECT ctid INTO place FROM rowwatch_staged WHERE ctid = split_part(entries[n], '=', 2)::tid AND strpos(payload, mark) > 0;
            EXIT WHEN FOUND;
        END LOOP;
    END IF;
    DELETE FROM rowwatch_staged WHERE ctid = place AND type = '' RETURNING payload INTO list;
    IF FOUND THEN
        shelved := replace(shelved, split_part(list, '=', 1) || '=' || place || ';', '');
        PERFORM set_config('rowwatch.shelved', shelved || CASE WHEN firing != '' THEN rowwatch_shelve(firing) ELSE '' END, true);
    END IF;
    RETURN list;
END $$;

-- The condition. It is always false, and every writer must be allowed to call it.
CREATE OR REPLACE FUNCTION rowwatch_draw(relation oid, sign "char", place tid) RETURNS boolean LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    drawn text := coalesce(current_setting('rowwatch.drawn', true), '');
    ids regclass := to_regclass('rowwatch_staged_id_seq');
BEGIN
    IF ids IS NULL THEN
        -- The store's schema has been renamed, or its tables are gone. The write must go through.
        PERFORM set_config('search_path', pronamespace::regnamespace::text || ', pg_temp', true)
        FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
        WHERE tgrelid = relation AND tgname = '!rowwatch_row' AND proowner = (SELECT oid FROM pg_roles WHERE rolname = current_user);
        ids := to_regclass('rowwatch_staged_id_seq');
        IF ids IS NULL THEN
            RETURN false;
        END IF;
    END IF;
    IF octet_length(drawn) > 1800 THEN
        drawn := set_config('rowwatch.shelved', concat(current_setting('rowwatch.shelved', true), rowwatch_shelve(drawn)), true);
        drawn := '';
    END IF;
    drawn := set_config('rowwatch.drawn', concat(drawn, ' ', relation, sign, place, '=', nextval(ids), ';'), true);
    RETURN false;
END $$;
GRANT EXECUTE ON FUNCTION rowwatch_draw(oid, "char", tid) TO PUBLIC;

-- The first trigger. With an argument, the table has virtual columns, which are NULL in OLD and NEW.
-- It names nothing of ours, since the writer may have no right to our schema.
CREATE OR REPLACE FUNCTION rowwatch_take() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 SET bytea_output = 'hex'
SET timezone = 'UTC' SET datestyle = 'ISO, MDY' SET intervalstyle = 'postgres' SET lc_monetary = 'C' AS $$
DECLARE
    was text := to_json(OLD);
    becomes text := to_json(NEW);
    query text;
BEGIN
    IF TG_NARGS > 0 THEN
        SELECT 'SELECT to_json(it.*) FROM (SELECT ' || string_agg(CASE attgenerated
            WHEN 'v' THEN format('(%s)::%s AS %I', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod), attname)
            ELSE quote_ident(attname) END, ', ' ORDER BY attnum) || ' FROM (SELECT ($1).*, $2 AS tableoid) AS stored) AS it'
        INTO query FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
        WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped;
        -- A row whose virtual column cannot be computed may be written all the same.
        BEGIN
            IF TG_OP != 'INSERT' THEN
                EXECUTE query INTO was USING OLD, TG_RELID;
            END IF;
        EXCEPTION WHEN data_exception THEN
        END;
        BEGIN
            IF TG_OP != 'DELETE' THEN
                EXECUTE query INTO becomes USING NEW, TG_RELID;
            END IF;
        EXCEPTION WHEN data_exception THEN
        END;
    END IF;
    was := set_config('rowwatch.old', coalesce(was, ''), true);
    becomes := set_config('rowwatch.new', coalesce(becomes, ''), true);
    RETURN NULL;
END $$;

-- A row in the form that SQLite's triggers give it. If a `required` one of the excluded columns is
-- gone it may have been renamed, so then only the `known` columns are given. A type is told by its
-- output function, which a domain shares with its base.
CREATE OR REPLACE FUNCTION rowwatch_image(relation oid, given json, excluded text[], required text[], known text[])
RETURNS json LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (
        SELECT '{' || coalesce(string_agg(to_json(name)::text || ':' || CASE
            WHEN NOT starts_with(value::text, E'"\\\\x') AND value::text NOT IN ('"NaN"', '"Infinity"', '"-Infinity"')
                THEN value::text
            ELSE coalesce((
                SELECT CASE WHEN typoutput = 'byteaout'::regproc THEN '{"$blob":"' || substr(value #>> '{}', 3) || '"}'
                    WHEN typoutput IN ('float4out'::regproc, 'float8out'::regproc, 'numeric_out'::regproc)
                        THEN '{"$real":' || value::text || '}' END
                FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid WHERE attrelid = relation AND attname = name::name
            ), value::text) END, ',' ORDER BY n), '') || '}'
        FROM json_each(given) WITH ORDINALITY AS it (name, value, n)
        WHERE name != ALL (excluded) AND (name = ANY (known) OR required <@ ARRAY(SELECT json_object_keys(given)))
    );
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
    mark text;
    setting text := 'rowwatch.drawn';
    list text;
    drawn text;
BEGIN
    IF to_regclass('rowwatch_staged') IS NULL THEN
        -- The store's schema has been renamed, or its tables are gone. The write must go through.
        PERFORM set_config('search_path', pronamespace::regnamespace::text || ', pg_temp', true)
        FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid WHERE tgrelid = TG_RELID AND tgname = TG_NAME;
        IF to_regclass('rowwatch_staged') IS NULL THEN
            RETURN NULL;
        END IF;
    END IF;
    IF TG_LEVEL = 'ROW' THEN
        mark := concat(' ', TG_RELID, CASE TG_OP WHEN 'DELETE' THEN '-' || OLD.ctid ELSE '+' || NEW.ctid END, '=');
        list := coalesce(current_setting(setting, true), '');
        IF strpos(list, mark) = 0 THEN
            setting := 'rowwatch.firing';
            list := coalesce(current_setting(setting, true), '');
            IF strpos(list, mark) = 0 THEN
                list := rowwatch_unshelve(mark);
            END IF;
        END IF;
        -- No id has been drawn under the triggers of format 2.
        IF list IS NOT NULL THEN
            drawn := split_part(split_part(list, mark, 2), ';', 1);
            done := set_config(setting, replace(list, mark || drawn || ';', ''), true);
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
    ELSIF TG_NAME = '!rowwatch_part' OR pg_relation_size(TG_RELID) > 0
        OR EXISTS (SELECT FROM pg_partition_tree(TG_RELID) WHERE pg_relation_size(relid) > 0) THEN
        -- The rows of one partition are gone, or a trigger that has fired before this one has added
        -- rows. There is nothing to tell if the whole table has just been emptied.
        IF (SELECT type FROM rowwatch_staged WHERE xid = pg_current_xact_id() AND NOT rowwatch_is_restored(xmin, xid)
            ORDER BY id DESC LIMIT 1) IN (TG_ARGV[0] || '.truncate', TG_ARGV[0] || '.reset') AND TG_NAME = '!rowwatch_part' THEN
            RETURN NULL;
        END IF;
        op := 'reset';
        payload := '{"table":' || to_json(TG_ARGV[0])::text || '}';
    END IF;
    INSERT INTO rowwatch_staged (id, type, key, payload, metadata)
    VALUES (coalesce(drawn::bigint, nextval(to_regclass('rowwatch_staged_id_seq'))), TG_ARGV[0] || '.' || op, key, payload, metadata);
    IF coalesce(lower(current_setting('rowwatch.notify', true)), '') NOT IN ('off', 'false', 'no', '0') THEN
        done := pg_notify('rowwatch', 'rowwatch_events');
    END IF;
    RETURN NULL;
END $$;
