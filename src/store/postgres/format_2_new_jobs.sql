-- Any program adds a job by inserting here, and needs no other right for it.
CREATE OR REPLACE VIEW rowwatch_new_jobs AS SELECT NULL::bigint AS id, NULL::text AS queue, NULL::text AS name, NULL::json AS payload,
    NULL::integer AS priority, NULL::float8 AS delay_seconds, NULL::text AS dedup_key, NULL::integer AS max_attempts WHERE false;

CREATE OR REPLACE FUNCTION rowwatch_new_job() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    given text := NEW.payload;
    problem text := CASE
        WHEN coalesce(octet_length(NEW.queue), 0) NOT BETWEEN 1 AND 1024 THEN 'queue: must be text of 1 to 1,024 bytes'
        WHEN octet_length(NEW.name) NOT BETWEEN 1 AND 1024 THEN 'name: must be text of 1 to 1,024 bytes'
        WHEN octet_length(NEW.dedup_key) > 1024 THEN 'dedup_key: must be text of up to 1,024 bytes'
        WHEN octet_length(given) > 16777216 THEN 'payload: over the limit of 16 MiB'
        WHEN given IS NULL THEN 'payload: must be JSON'
        WHEN NEW.max_attempts < 1 THEN 'max_attempts: must be at least 1'
        WHEN NEW.delay_seconds NOT BETWEEN 0 AND 3153600000 THEN 'delay_seconds: must be from 0 to a hundred years'
        WHEN NEW.id IS NOT NULL THEN 'id: it cannot be chosen'
    END;
    now bigint;
    delay bigint;
BEGIN
    IF problem IS NULL AND octet_length(given) - octet_length(translate(given, '[{', '')) > 100 THEN
        SELECT 'payload: nested over the limit of 100 levels' INTO problem FROM (
            SELECT sum(CASE WHEN bracket IN ('[', '{') THEN 1 ELSE -1 END) OVER (ORDER BY n) AS level
            FROM string_to_table(regexp_replace(given, E'"(?:\\\\.|[^"\\\\])*"|[^][{}"]+', '', 'g'), NULL) WITH ORDINALITY AS it (bracket, n)
        ) AS it WHERE level > 100 LIMIT 1;
    END IF;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'invalid ' || problem;
    END IF;
    IF to_regclass('rowwatch_jobs') IS NULL THEN
        -- The store's schema has been renamed.
        PERFORM set_config('search_path', quote_ident(TG_TABLE_SCHEMA) || ', pg_temp', true);
    END IF;
    now := rowwatch_now();
    delay := nullif((NEW.delay_seconds * 1000000)::bigint, 0);
    WHILE NEW.id IS NULL LOOP
        INSERT INTO rowwatch_jobs (queue, name, state, priority, timer_at, until_at, created_at, due_at, dedup_key, options, payload)
        VALUES (NEW.queue, coalesce(NEW.name, NEW.queue), CASE WHEN delay IS NULL THEN 'ready' ELSE 'delayed' END,
            coalesce(NEW.priority, 0), now + delay, now + delay, now, now + coalesce(delay, 0), NEW.dedup_key,
            coalesce('{"max_attempts":' || NEW.max_attempts || '}', '{}'), translate(given, E'\n\r\t', '   '))
        ON CONFLICT (queue, dedup_key) WHERE dedup_key IS NOT NULL AND finished_at IS NULL DO NOTHING
        RETURNING id INTO NEW.id;
        IF NEW.id IS NULL THEN
            SELECT id INTO NEW.id FROM rowwatch_jobs WHERE queue = NEW.queue AND dedup_key = NEW.dedup_key AND finished_at IS NULL;
        END IF;
    END LOOP;
    RETURN NEW;
END $$;
REVOKE EXECUTE ON FUNCTION rowwatch_new_job() FROM PUBLIC;

CREATE OR REPLACE TRIGGER new_job INSTEAD OF INSERT ON rowwatch_new_jobs FOR EACH ROW EXECUTE FUNCTION rowwatch_new_job();
