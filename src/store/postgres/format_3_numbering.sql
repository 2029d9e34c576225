-- Numbers are given under the journal's lock, which is let go only once the commit is visible. So
-- they become visible in order. A transaction that appends first takes a second lock, 'appending'.
-- While it holds only that one, another connection can number what is staged on its behalf.

-- An entry of a b-tree has room for about 2,700 bytes, and a tracked row's key has no limit.
DROP INDEX rowwatch_events_by_key;
CREATE INDEX rowwatch_events_by_key ON rowwatch_events (key, seq) WHERE octet_length(key) <= 2048;
CREATE INDEX rowwatch_events_with_long_keys ON rowwatch_events (seq) WHERE octet_length(key) > 2048;

-- A transaction that has been numbered in part: its id, and the first and last ids of its other changes.
ALTER TABLE rowwatch_meta ADD COLUMN half_numbered BIGINT[];

-- Puts U+FFFD for each bad byte of text in a SQL_ASCII database. PostgreSQL fails a query whose
-- result is not UTF-8.
CREATE OR REPLACE FUNCTION rowwatch_readable(given text) RETURNS text LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    utf8 CONSTANT text := replace('[#01-#7f]|[#c2-#df][#80-#bf]|(?:#e0[#a0-#bf]|[#e1-#ec#ee#ef][#80-#bf]|#ed[#80-#9f])[#80-#bf]'
        '|(?:#f0[#90-#bf]|[#f1-#f3][#80-#bf]|#f4[#80-#8f])[#80-#bf]{2}', '#', E'\\u00');
BEGIN
    PERFORM convert_to(given, 'UTF8');
    RETURN given;
EXCEPTION WHEN character_not_in_repertoire THEN
    RETURN (SELECT string_agg(coalesce(run[1], convert_from(decode('efbfbd', 'hex'), 'SQL_ASCII')), '' ORDER BY n)
        FROM regexp_matches(given, '((?:' || utf8 || ')+)|.', 'g') WITH ORDINALITY AS it (run, n));
END $$;

UPDATE rowwatch_events SET key = rowwatch_readable(key), payload = rowwatch_readable(payload), metadata = rowwatch_readable(metadata)
WHERE getdatabaseencoding() != 'UTF8' AND rowwatch_readable(concat_ws(' ', key, payload, metadata)) != concat_ws(' ', key, payload, metadata);

-- A restore brings staged rows whose `xid` is another server's, and may be given again on this one.
-- Only such a row can have been written before the transaction that it names began.
CREATE OR REPLACE FUNCTION rowwatch_is_restored(written_by xid, staged_by xid8) RETURNS boolean LANGUAGE sql STABLE
    AS $$ SELECT age(written_by) > age(staged_by::xid) $$;

-- The transactions that have staged changes, to be numbered in the order of `last`. In that order
-- each comes after any that it has waited for.
CREATE OR REPLACE FUNCTION rowwatch_staged_transactions()
RETURNS TABLE (xid bigint, first bigint, last bigint, weight bigint, is_own boolean) LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
DECLARE
    oldest xid8 := rowwatch_oldest_staged();
BEGIN
    PERFORM rowwatch_require('SELECT, INSERT');
    RETURN QUERY SELECT it.xid::text::bigint, min(id), max(id), sum(rowwatch_weight(payload))::bigint,
        coalesce(it.xid = pg_current_xact_id_if_assigned(), false) AND NOT rowwatch_is_restored(it.xmin, it.xid)
    FROM rowwatch_staged it WHERE it.xid >= oldest GROUP BY it.xid, rowwatch_is_restored(it.xmin, it.xid);
END $$;

-- The work of numbering a change. A part of a backlog weighs about 2,000.
CREATE OR REPLACE FUNCTION rowwatch_weight(payload text) RETURNS integer LANGUAGE sql IMMUTABLE
    AS $$ SELECT 1 + octet_length(payload) / 2048 $$;

-- Whether others have staged more than one part.
CREATE OR REPLACE FUNCTION rowwatch_has_backlog(oldest xid8) RETURNS boolean LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT coalesce(sum(rowwatch_weight(payload)), 0) > 2000 FROM (
        SELECT payload FROM rowwatch_staged WHERE xid >= oldest AND xid IS DISTINCT FROM pg_current_xact_id_if_assigned() LIMIT 2001
    ) AS it);
END $$;

-- Numbers these ranges of staged changes, one after the other. A row without a type is no change.
DROP FUNCTION IF EXISTS rowwatch_move(xid8, xid8, boolean, pg_snapshot);
CREATE OR REPLACE FUNCTION rowwatch_move(xids bigint[], firsts bigint[], lasts bigint[]) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    is_utf8 boolean := getdatabaseencoding() = 'UTF8';
BEGIN
    WITH part AS MATERIALIZED (
        SELECT n, it.* FROM unnest(xids, firsts, lasts) WITH ORDINALITY AS range (xid, first, last, n), LATERAL (
            SELECT ctid AS place, * FROM rowwatch_staged WHERE xid = range.xid::text::xid8 AND id BETWEEN first AND last OFFSET 0
        ) AS it
    ), deleted AS (DELETE FROM rowwatch_staged WHERE ctid = ANY (ARRAY(SELECT place FROM part))),
    block AS MATERIALIZED (SELECT rowwatch_reserve(count(*)) AS first FROM part WHERE type != '' HAVING count(*) > 0)
    INSERT INTO rowwatch_events (seq, time, type, key, payload, metadata)
    SELECT first - 1 + row_number() OVER (ORDER BY n, id), time, type,
        CASE WHEN is_utf8 THEN key ELSE rowwatch_readable(key) END,
        replace(replace(replace(CASE WHEN is_utf8 THEN payload ELSE rowwatch_readable(payload) END, E'\n', ' '), E'\r', ' '), E'\t', ' '),
        CASE WHEN is_utf8 THEN metadata ELSE rowwatch_readable(metadata) END
    FROM block, part WHERE type != '';
END $$;

-- Numbers the staged changes, or only those that `seen` shows and our own. On an old snapshot it
-- numbers only our own, since the others may be gone.
CREATE OR REPLACE FUNCTION rowwatch_number_staged(seen pg_snapshot) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    takes_others boolean := current_setting('transaction_isolation') LIKE 'read %';
    begun bigint[];
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
    IF takes_others THEN
        begun := (SELECT half_numbered FROM rowwatch_meta);
    END IF;
    PERFORM rowwatch_move(array_agg(xid), array_agg(first), array_agg(last)) FROM (
        SELECT * FROM rowwatch_staged_transactions()
        WHERE is_own OR takes_others AND coalesce(pg_visible_in_snapshot(xid::text::xid8, seen), true)
        ORDER BY last IS DISTINCT FROM begun[3], last
    ) AS it;
    IF begun IS NOT NULL THEN
        UPDATE rowwatch_meta SET half_numbered = NULL;
    END IF;
END $$;

-- Takes both locks until the transaction ends, and numbers what is staged.
CREATE OR REPLACE FUNCTION rowwatch_settle(seen pg_snapshot DEFAULT NULL) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('appending')), pg_advisory_xact_lock(rowwatch_key('journal')),
        set_config('rowwatch.holds_' || 'rowwatch_meta'::regclass::oid, 'on', true);
    IF rowwatch_oldest_staged() IS NOT NULL THEN
        PERFORM rowwatch_number_staged(seen);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rowwatch_holds_journal() RETURNS boolean LANGUAGE sql STABLE
    AS $$ SELECT coalesce(current_setting('rowwatch.holds_' || 'rowwatch_meta'::regclass::oid, true) = 'on', false) $$;

-- Waits for its turn to append, and tells whether another connection must act first. That one sees
-- past an old snapshot, and can commit a backlog part by part.
CREATE OR REPLACE FUNCTION rowwatch_needs_help() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    oldest xid8;
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('appending'));
    oldest := rowwatch_oldest_staged();
    IF oldest IS NULL OR current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        RETURN oldest IS NOT NULL;
    END IF;
    RETURN NOT rowwatch_holds_journal() AND rowwatch_has_backlog(oldest);
END $$;

-- Gives the first of `count` numbers for an append, or NULL until the caller has got the help it needs.
CREATE OR REPLACE FUNCTION rowwatch_number(count bigint, has_caught_up boolean DEFAULT true) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM rowwatch_require('INSERT');
    IF NOT has_caught_up AND rowwatch_needs_help() THEN
        RETURN NULL;
    END IF;
    PERFORM rowwatch_settle();
    RETURN rowwatch_reserve(count);
END $$;

-- Readers wait for each other, and only briefly for a program that has appended. The helper of an
-- append has only readers ahead of it, so it waits for them, and fails if something else is amiss.
CREATE OR REPLACE FUNCTION rowwatch_lock_journal(is_helper boolean) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT is_helper THEN
        PERFORM pg_advisory_xact_lock(rowwatch_key('catching up'));
    END IF;
    PERFORM set_config('lock_timeout', CASE WHEN is_helper THEN '30s' ELSE '100ms' END, true);
    PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
    -- The commit waits for a lock too, as it notifies.
    PERFORM set_config('lock_timeout', '30s', true);
    RETURN true;
EXCEPTION WHEN lock_not_available THEN
    IF is_helper THEN
        RAISE;
    END IF;
    RETURN false;
END $$;

-- Numbers what is staged if that is one part, and otherwise gives true: there is a backlog.
DROP FUNCTION rowwatch_catch_up();
CREATE OR REPLACE FUNCTION rowwatch_catch_up(is_helper boolean DEFAULT false) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT rowwatch_lock_journal(is_helper) THEN
        RETURN false;
    ELSIF rowwatch_has_backlog(rowwatch_oldest_staged()) THEN
        RETURN true;
    END IF;
    PERFORM rowwatch_number_staged(NULL);
    RETURN false;
END $$;

-- Numbers one part of a backlog, and tells whether the given transactions are done. They are the
-- next in order, and either light or a single one. It gives NULL if an append has the lock.
CREATE OR REPLACE FUNCTION rowwatch_number_part(xids bigint[], firsts bigint[], lasts bigint[], is_helper boolean)
RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
DECLARE
    rest bigint[];
    cut bigint;
BEGIN
    PERFORM rowwatch_require('SELECT, INSERT');
    IF NOT rowwatch_lock_journal(is_helper) THEN
        RETURN NULL;
    END IF;
    -- A transaction's events stay together, so one that somebody has begun comes first.
    rest := coalesce((SELECT half_numbered FROM rowwatch_meta), CASE WHEN cardinality(xids) = 1 THEN xids || firsts || lasts END);
    IF rest IS NULL THEN
        PERFORM rowwatch_move(xids, firsts, lasts);
        RETURN true;
    END IF;
    SELECT coalesce(min(id), rest[3]) INTO cut FROM (
        SELECT id, sum(rowwatch_weight(payload)) OVER (ORDER BY id) AS weight FROM (
            SELECT id, payload FROM rowwatch_staged WHERE xid = rest[1]::text::xid8 AND id BETWEEN rest[2] AND rest[3] ORDER BY id LIMIT 2000
        ) AS it
    ) AS it WHERE weight >= 2000;
    PERFORM rowwatch_move(rest[1:1], rest[2:2], ARRAY[cut]);
    UPDATE rowwatch_meta SET half_numbered = CASE WHEN cut < rest[3] THEN ARRAY[rest[1], cut + 1, rest[3]] END
    WHERE half_numbered IS NOT NULL OR cut < rest[3];
    RETURN lasts = ARRAY[cut];
END $$;
