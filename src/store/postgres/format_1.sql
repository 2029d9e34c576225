-- The functions keep this path, so that they find the tables from any session.
SELECT set_config('search_path', quote_ident(current_schema()) || ', pg_temp', true);

-- Not transactional, so it gives fresh numbers at any isolation level. A rollback leaves a gap.
CREATE SEQUENCE IF NOT EXISTS rowwatch_seq;

CREATE OR REPLACE FUNCTION rowwatch_now() RETURNS bigint LANGUAGE sql
    AS $$ SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint $$;

-- The advisory lock for a name. Stores in two schemas of one database do not share locks.
CREATE OR REPLACE FUNCTION rowwatch_key(name text) RETURNS bigint LANGUAGE plpgsql STABLE SET search_path FROM CURRENT
    AS $$ BEGIN RETURN hashtextextended(name, 'rowwatch_meta'::regclass::oid::bigint); END $$;

-- Gives the first of `count` numbers. The lock is let go only once the commit is visible, so
-- numbers become visible in order.
CREATE OR REPLACE FUNCTION rowwatch_number(count bigint) RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    first bigint;
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
    first := nextval('rowwatch_seq');
    IF count > 1 THEN
        PERFORM setval('rowwatch_seq', first + count - 1);
    END IF;
    RETURN first;
END $$;

CREATE OR REPLACE FUNCTION rowwatch_notify() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN PERFORM pg_notify('rowwatch', TG_TABLE_NAME); RETURN NULL; END $$;
CREATE TRIGGER notify AFTER INSERT ON rowwatch_events FOR EACH STATEMENT EXECUTE FUNCTION rowwatch_notify();
-- By row, so that a statement that changes nothing wakes nobody.
CREATE TRIGGER notify AFTER UPDATE ON rowwatch_meta FOR EACH ROW EXECUTE FUNCTION rowwatch_notify();
CREATE TRIGGER notify AFTER INSERT OR UPDATE OR DELETE ON rowwatch_streams FOR EACH ROW EXECUTE FUNCTION rowwatch_notify();
CREATE TRIGGER notify AFTER INSERT OR UPDATE OR DELETE ON rowwatch_jobs FOR EACH ROW EXECUTE FUNCTION rowwatch_notify();
CREATE TRIGGER notify AFTER INSERT OR UPDATE OR DELETE ON rowwatch_queues FOR EACH ROW EXECUTE FUNCTION rowwatch_notify();
CREATE TRIGGER notify AFTER INSERT OR UPDATE OR DELETE ON rowwatch_schedules FOR EACH ROW EXECUTE FUNCTION rowwatch_notify();

-- Each job leaves dead index entries at the front of its queue, which claims must step over.
ALTER TABLE rowwatch_jobs SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);

-- A row of a tracked table in the form that SQLite's triggers give it. If an excluded column is
-- gone it may have been renamed, so then only the columns known from the start are given.
CREATE OR REPLACE FUNCTION rowwatch_image(relation oid, given json, excluded text[], known text[], OUT key text, OUT image text)
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    parts text[];
    plain text;
BEGIN
    WITH member AS (
        SELECT name, n, attnum,
            CASE WHEN atttypid = 'bytea'::regtype THEN substr(value #>> '{}', 3) ELSE value #>> '{}' END AS as_key,
            CASE WHEN json_typeof(value) != 'string' THEN translate(value::text, E'\n\r\t', '   ')
                WHEN atttypid = 'bytea'::regtype THEN '{"$blob":"' || substr(value #>> '{}', 3) || '"}'
                WHEN atttypid IN ('float4'::regtype, 'float8'::regtype, 'numeric'::regtype) THEN '{"$real":' || value::text || '}'
                ELSE value::text END AS as_json
        FROM json_each(given) WITH ORDINALITY AS it (name, value, n)
        JOIN pg_attribute ON attrelid = relation AND attname = name::name
    ), key_part AS (
        SELECT as_key, as_json, array_position(conkey, attnum) AS place FROM member, pg_constraint
        WHERE conrelid = relation AND contype = 'p' AND attnum = ANY (conkey)
    )
    SELECT '{' || coalesce(string_agg(to_json(name)::text || ':' || as_json, ',' ORDER BY n), '') || '}',
        (SELECT array_agg(as_json ORDER BY place) FROM key_part), (SELECT min(as_key) FROM key_part)
    INTO image, parts, plain
    FROM member
    WHERE name != ALL (excluded) AND (name = ANY (known) OR excluded <@ ARRAY(SELECT name FROM member));
    key := CASE WHEN cardinality(parts) > 1 THEN '[' || array_to_string(parts, ',') || ']' ELSE plain END;
END $$;

-- Its arguments are the table's name, and its excluded and its known columns. It runs with its
-- owner's rights, so that a writer of a tracked table needs none on the journal.
CREATE OR REPLACE FUNCTION rowwatch_track() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path FROM CURRENT SET extra_float_digits = 3 SET bytea_output = 'hex' SET timezone = 'UTC' AS $$
DECLARE
    was record;
    becomes record;
BEGIN
    IF TG_WHEN = 'BEFORE' THEN
        -- Taken before the statement's row locks, so that two writers cannot deadlock on it.
        PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
        RETURN NULL;
    END IF;
    SELECT * INTO was FROM rowwatch_image(TG_RELID, to_json(OLD), TG_ARGV[1]::text[], TG_ARGV[2]::text[]);
    SELECT * INTO becomes FROM rowwatch_image(TG_RELID, to_json(NEW), TG_ARGV[1]::text[], TG_ARGV[2]::text[]);
    INSERT INTO rowwatch_events (seq, time, type, key, payload, metadata) VALUES (
        rowwatch_number(1), rowwatch_now(), TG_ARGV[0] || '.' || lower(TG_OP), coalesce(becomes.key, was.key),
        '{"old":' || coalesce(was.image, 'null') || ',"new":' || coalesce(becomes.image, 'null') || '}',
        CASE WHEN was.key != becomes.key THEN '{"old_key":' || to_json(was.key)::text || '}' END);
    RETURN NULL;
END $$;
REVOKE EXECUTE ON FUNCTION rowwatch_track() FROM PUBLIC;
