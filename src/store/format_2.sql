CREATE INDEX rowwatch_events_by_time ON rowwatch_events (time{AND_SEQ});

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
