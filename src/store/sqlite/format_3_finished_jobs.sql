CREATE INDEX rowwatch_jobs_by_finish ON rowwatch_jobs (queue, state, finished_at) WHERE finished_at IS NOT NULL;

-- How many finished jobs are kept. Triggers count them, so that any program may delete some.
CREATE TABLE rowwatch_finished_jobs (
    queue TEXT NOT NULL,
    state TEXT NOT NULL,
    jobs BIGINT NOT NULL,
    PRIMARY KEY (queue, state)
);
INSERT INTO rowwatch_finished_jobs SELECT queue, state, count(*) FROM rowwatch_jobs
WHERE state IN ('completed', 'failed', 'cancelled') GROUP BY queue, state;

CREATE TRIGGER rowwatch_job_added AFTER INSERT ON rowwatch_jobs WHEN new.state IN ('completed', 'failed', 'cancelled') BEGIN
    UPDATE rowwatch_finished_jobs SET jobs = jobs + 1 WHERE queue = new.queue AND state = new.state;
    INSERT INTO rowwatch_finished_jobs SELECT new.queue, new.state, 1 WHERE new.state IN ('completed', 'failed', 'cancelled')
        AND NOT EXISTS (SELECT 1 FROM rowwatch_finished_jobs WHERE queue = new.queue AND state = new.state);
END;
CREATE TRIGGER rowwatch_job_finished AFTER UPDATE OF queue, state ON rowwatch_jobs
WHEN new.state IN ('completed', 'failed', 'cancelled') BEGIN
    UPDATE rowwatch_finished_jobs SET jobs = jobs + 1 WHERE queue = new.queue AND state = new.state;
    INSERT INTO rowwatch_finished_jobs SELECT new.queue, new.state, 1 WHERE new.state IN ('completed', 'failed', 'cancelled')
        AND NOT EXISTS (SELECT 1 FROM rowwatch_finished_jobs WHERE queue = new.queue AND state = new.state);
END;
CREATE TRIGGER rowwatch_job_reopened AFTER UPDATE OF queue, state ON rowwatch_jobs
WHEN old.state IN ('completed', 'failed', 'cancelled') BEGIN
    UPDATE rowwatch_finished_jobs SET jobs = jobs - 1 WHERE queue = old.queue AND state = old.state;
    DELETE FROM rowwatch_finished_jobs WHERE queue = old.queue AND state = old.state AND jobs = 0;
END;
CREATE TRIGGER rowwatch_job_gone AFTER DELETE ON rowwatch_jobs WHEN old.state IN ('completed', 'failed', 'cancelled') BEGIN
    UPDATE rowwatch_finished_jobs SET jobs = jobs - 1 WHERE queue = old.queue AND state = old.state;
    DELETE FROM rowwatch_finished_jobs WHERE queue = old.queue AND state = old.state AND jobs = 0;
END;
