-- The types that pruning has left alone. Every event of one after `pruned` is still there.
CREATE TABLE rowwatch_spared_types (
    type TEXT PRIMARY KEY,
    pruned BIGINT NOT NULL
);
-- For a cursor that began at the oldest event: how far pruning had gone then, which is no loss to it.
ALTER TABLE rowwatch_cursors ADD COLUMN excused BIGINT;

CREATE INDEX rowwatch_jobs_by_parent ON rowwatch_jobs (parent, finished_at) WHERE parent IS NOT NULL;

-- JSON: the options that the queue's jobs have unless they set their own.
ALTER TABLE rowwatch_queues ADD COLUMN defaults TEXT;
-- When a job last became ready, if that was not when it was due.
ALTER TABLE rowwatch_jobs ADD COLUMN ready_at BIGINT;
-- When a step was first stored.
ALTER TABLE rowwatch_steps ADD COLUMN time BIGINT;

-- The last event of a batch that was sent before it was full, so that a restart sends the same one.
ALTER TABLE rowwatch_cursors ADD COLUMN pending BIGINT;
-- For a stream: its last success, and the start of its receiver's answers then and at its last failure.
ALTER TABLE rowwatch_cursors ADD COLUMN success_at BIGINT;
ALTER TABLE rowwatch_cursors ADD COLUMN success_answer TEXT;
ALTER TABLE rowwatch_cursors ADD COLUMN error_answer TEXT;

-- How often something has happened to a queue or a consumer, for metrics. A count only grows.
CREATE TABLE rowwatch_counters (
    name TEXT NOT NULL,
    owner TEXT NOT NULL,
    value BIGINT NOT NULL,
    PRIMARY KEY (name, owner)
);
