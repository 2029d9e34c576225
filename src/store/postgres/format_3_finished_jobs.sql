CREATE INDEX rowwatch_jobs_by_finish ON rowwatch_jobs (queue, state, finished_at) WHERE finished_at IS NOT NULL;

-- How many finished jobs are kept is the sum of these rows. Each change adds a row of its own, so
-- that no worker waits for another, and now and then one of them folds the rows together.
CREATE TABLE rowwatch_finished_jobs (
    queue TEXT COLLATE "C" NOT NULL,
    state TEXT COLLATE "C" NOT NULL,
    jobs BIGINT NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = off);
ALTER TABLE rowwatch_finished_jobs REPLICA IDENTITY FULL;
INSERT INTO rowwatch_finished_jobs SELECT queue, state, count(*) FROM rowwatch_jobs
WHERE state IN ('completed', 'failed', 'cancelled') GROUP BY queue, state;

-- On an old snapshot the rows may have been folded already.
CREATE OR REPLACE FUNCTION rowwatch_fold_finished_jobs() RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF current_setting('transaction_isolation') LIKE 'read %' AND pg_try_advisory_xact_lock(rowwatch_key('folding')) THEN
        WITH folded AS (
            DELETE FROM rowwatch_finished_jobs WHERE (queue, state) IN (
                SELECT queue, state FROM rowwatch_finished_jobs GROUP BY queue, state HAVING count(*) > 1)
            RETURNING *
        )
        INSERT INTO rowwatch_finished_jobs
        SELECT queue, state, sum(jobs) FROM folded GROUP BY queue, state HAVING sum(jobs) != 0;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rowwatch_count_finished_jobs() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    job bigint;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        TRUNCATE rowwatch_finished_jobs;
    ELSIF TG_OP = 'DELETE' THEN
        INSERT INTO rowwatch_finished_jobs SELECT queue, state, -count(*) FROM gone
        WHERE state IN ('completed', 'failed', 'cancelled') GROUP BY queue, state;
        job := (SELECT min(id) FROM gone);
    ELSE
        INSERT INTO rowwatch_finished_jobs
        SELECT * FROM (VALUES (OLD.queue, OLD.state, -1), (NEW.queue, NEW.state, 1)) AS it (queue, state, jobs)
        WHERE state IN ('completed', 'failed', 'cancelled');
        job := NEW.id;
    END IF;
    -- A second fold in one transaction would walk over all that the first has deleted.
    IF hashint8(job) % 256 = 0 AND current_setting('rowwatch.folded', true) IS DISTINCT FROM pg_current_xact_id()::text THEN
        PERFORM set_config('rowwatch.folded', pg_current_xact_id()::text, true), rowwatch_fold_finished_jobs();
    END IF;
    RETURN NULL;
END $$;
REVOKE EXECUTE ON FUNCTION rowwatch_count_finished_jobs() FROM PUBLIC;

CREATE TRIGGER count_added AFTER INSERT ON rowwatch_jobs FOR EACH ROW
WHEN (NEW.state IN ('completed', 'failed', 'cancelled')) EXECUTE FUNCTION rowwatch_count_finished_jobs();
CREATE TRIGGER count_changed AFTER UPDATE OF queue, state ON rowwatch_jobs FOR EACH ROW
WHEN (OLD.state IN ('completed', 'failed', 'cancelled') OR NEW.state IN ('completed', 'failed', 'cancelled'))
EXECUTE FUNCTION rowwatch_count_finished_jobs();
CREATE TRIGGER count_deleted AFTER DELETE ON rowwatch_jobs REFERENCING OLD TABLE AS gone
FOR EACH STATEMENT EXECUTE FUNCTION rowwatch_count_finished_jobs();
CREATE TRIGGER count_truncated AFTER TRUNCATE ON rowwatch_jobs
FOR EACH STATEMENT EXECUTE FUNCTION rowwatch_count_finished_jobs();

-- A role that may read the jobs may read their counts.
DO $$
DECLARE
    role text;
BEGIN
    FOR role IN SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM aclexplode((SELECT relacl FROM pg_class WHERE oid = 'rowwatch_jobs'::regclass)) WHERE privilege_type = 'SELECT'
    LOOP
        EXECUTE 'GRANT SELECT ON rowwatch_finished_jobs TO ' || role;
    END LOOP;
END $$;
