-- Any program adds a job by inserting here. A view would outlive an ORM that drops our tables, and
-- then fail its migrations.
CREATE TABLE rowwatch_new_jobs (queue TEXT, name TEXT, payload TEXT, priority INTEGER, delay_seconds REAL, dedup_key TEXT, max_attempts INTEGER);

CREATE TRIGGER rowwatch_new_job AFTER INSERT ON rowwatch_new_jobs BEGIN
    SELECT CASE
        WHEN typeof(new.queue) != 'text' OR length(CAST(new.queue AS BLOB)) NOT BETWEEN 1 AND 1024 OR instr(new.queue, char(0))
            THEN RAISE(ABORT, 'invalid queue: must be text of 1 to 1,024 bytes')
        WHEN typeof(new.name) = 'blob' OR length(CAST(new.name AS BLOB)) NOT BETWEEN 1 AND 1024 OR instr(new.name, char(0))
            THEN RAISE(ABORT, 'invalid name: must be text of 1 to 1,024 bytes')
        WHEN typeof(new.dedup_key) = 'blob' OR length(CAST(new.dedup_key AS BLOB)) > 1024 OR instr(new.dedup_key, char(0))
            THEN RAISE(ABORT, 'invalid dedup_key: must be text of up to 1,024 bytes')
        WHEN length(CAST(new.payload AS BLOB)) > 16777216
            THEN RAISE(ABORT, 'invalid payload: over the limit of 16 MiB')
        WHEN typeof(new.payload) != 'text' OR instr(new.payload, char(0)) OR NOT json_valid(new.payload)
            THEN RAISE(ABORT, 'invalid payload: must be JSON as text')
        WHEN length(new.payload) - length(replace(replace(new.payload, '[', ''), '{', '')) > 100 AND EXISTS (
            WITH RECURSIVE part (text, level) AS (
                SELECT new.payload, 1
                UNION ALL SELECT value, level + 1 FROM part, json_each(text) WHERE type IN ('array', 'object')
            ) SELECT 1 FROM part WHERE level > 100
        ) THEN RAISE(ABORT, 'invalid payload: nested over the limit of 100 levels')
        WHEN typeof(new.priority) NOT IN ('integer', 'null') OR new.priority NOT BETWEEN -2147483648 AND 2147483647
            THEN RAISE(ABORT, 'invalid priority: must be an integer of 32 bits')
        WHEN typeof(new.max_attempts) NOT IN ('integer', 'null') OR new.max_attempts NOT BETWEEN 1 AND 2147483647
            THEN RAISE(ABORT, 'invalid max_attempts: must be at least 1')
        WHEN new.delay_seconds NOT BETWEEN 0 AND 3153600000
            THEN RAISE(ABORT, 'invalid delay_seconds: must be from 0 to a hundred years')
    END;
    INSERT INTO rowwatch_jobs (queue, name, state, priority, timer_at, until_at, created_at, due_at, dedup_key, options, payload)
    SELECT new.queue, ifnull(new.name, new.queue), CASE WHEN delay IS NULL THEN 'ready' ELSE 'delayed' END,
        ifnull(new.priority, 0), now + delay, now + delay, now, now + ifnull(delay, 0), new.dedup_key,
        ifnull('{"max_attempts":' || new.max_attempts || '}', '{}'),
        replace(replace(replace(new.payload, char(10), ' '), char(13), ' '), char(9), ' ')
    FROM (SELECT CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER) * 1000 AS now,
        nullif(CAST(new.delay_seconds * 1000000 AS INTEGER), 0) AS delay)
    WHERE NOT EXISTS (SELECT 1 FROM rowwatch_jobs WHERE queue = new.queue AND dedup_key = new.dedup_key AND finished_at IS NULL);
    DELETE FROM rowwatch_new_jobs WHERE rowid = new.rowid;
END;
