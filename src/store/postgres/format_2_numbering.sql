-- Numbers are given under the journal's lock, which is let go only once the commit is visible. So
-- they become visible in order. Whoever takes the lock first numbers the changes that are staged.

-- For the functions that run with their owner's rights.
CREATE OR REPLACE FUNCTION rowwatch_require(privilege text) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT has_table_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), 'rowwatch_events', privilege) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table rowwatch_events';
    END IF;
END $$;

-- Gives the first of `count` numbers, above the head even if the sequence has fallen behind. In a
-- serializable transaction, looking at the head would clash with other appends, so it looks once.
CREATE OR REPLACE FUNCTION rowwatch_reserve(count bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    drawn bigint := nextval('rowwatch_seq');
    first bigint := drawn;
BEGIN
    IF current_setting('transaction_isolation') != 'serializable' OR current_setting('rowwatch.has_looked', true) IS NULL THEN
        first := greatest(first, (SELECT greatest(issued, (SELECT max(seq) FROM rowwatch_events)) + 1 FROM rowwatch_meta));
        PERFORM set_config('rowwatch.has_looked', 'on', false);
    END IF;
    IF first + count - 1 > drawn THEN
        PERFORM setval('rowwatch_seq', first + count - 1);
    END IF;
    RETURN first;
END $$;

-- The oldest transaction that has staged a change which this one can see. The session remembers
-- below which there is none, so as not to walk over the dead rows there. It is not stored, because
-- a restore would carry it to a server whose transactions have other numbers.
CREATE OR REPLACE FUNCTION rowwatch_oldest_staged() RETURNS xid8 LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
DECLARE
    memo text := 'rowwatch.settled_' || 'rowwatch_staged'::regclass::oid;
    settled xid8 := coalesce(nullif(current_setting(memo, true), ''), '0')::xid8;
    horizon xid8 := pg_snapshot_xmin(pg_current_snapshot());
    oldest xid8 := (SELECT xid FROM rowwatch_staged WHERE xid >= settled ORDER BY xid LIMIT 1);
BEGIN
    PERFORM set_config(memo, least(horizon, oldest)::text, false);
    RETURN oldest;
END $$;

-- Takes the lock and numbers the staged changes, or only those that `seen` shows and our own. A
-- transaction's changes stay together, and come after those of any that it has waited for. On an
-- old snapshot it numbers only its own, since the others may be gone.
CREATE OR REPLACE FUNCTION rowwatch_settle(seen pg_snapshot DEFAULT NULL) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    own xid8 := pg_current_xact_id_if_assigned();
    is_current boolean := current_setting('transaction_isolation') LIKE 'read %';
    oldest xid8;
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
    oldest := rowwatch_oldest_staged();
    IF oldest IS NOT NULL THEN
        PERFORM rowwatch_require('SELECT, INSERT'), rowwatch_move(oldest, own, is_current, seen);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rowwatch_move(oldest xid8, own xid8, takes_others boolean, seen pg_snapshot) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
BEGIN
    WITH moved AS (
        DELETE FROM rowwatch_staged
        WHERE xid >= oldest AND (xid = own OR takes_others AND coalesce(pg_visible_in_snapshot(xid, seen), true))
        RETURNING *
    ), block AS MATERIALIZED (SELECT rowwatch_reserve(count(*)) AS first FROM moved HAVING count(*) > 0)
    INSERT INTO rowwatch_events (seq, time, type, key, payload, metadata)
    SELECT first - 1 + row_number() OVER (ORDER BY last, id), time, type, key,
        replace(replace(replace(payload, E'\n', ' '), E'\r', ' '), E'\t', ' '), metadata
    FROM block, (SELECT *, max(id) OVER (PARTITION BY xid) AS last FROM moved) AS it;
END $$;

-- For readers. They wait for each other, and only briefly for a program that has appended.
CREATE OR REPLACE FUNCTION rowwatch_catch_up() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(rowwatch_key('catching up'));
    PERFORM set_config('lock_timeout', '100ms', true);
    PERFORM pg_advisory_xact_lock(rowwatch_key('journal'));
    -- The commit waits for a lock too, as it notifies.
    PERFORM set_config('lock_timeout', '0', true);
    PERFORM rowwatch_settle();
EXCEPTION WHEN lock_not_available THEN
    NULL;
END $$;

-- Gives the first of `count` numbers for an append. On an old snapshot that shows staged changes it
-- gives NULL, until the caller has had them numbered by another connection.
DROP FUNCTION rowwatch_number(bigint);
CREATE OR REPLACE FUNCTION rowwatch_number(count bigint, has_caught_up boolean DEFAULT true) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM rowwatch_require('INSERT');
    IF NOT has_caught_up AND current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        IF rowwatch_oldest_staged() IS NOT NULL THEN
            RETURN NULL;
        END IF;
    END IF;
    PERFORM rowwatch_settle();
    RETURN rowwatch_reserve(count);
END $$;
