CREATE INDEX rowwatch_events_by_time ON rowwatch_events (time{AND_SEQ});

-- The types that pruning has left alone. Every event of one after `pruned` is still there.
CREATE TABLE rowwatch_spared_types (
    type TEXT PRIMARY KEY,
    pruned BIGINT NOT NULL
);
-- For a cursor that began at the oldest event: how far pruning had gone then, which is no loss to it.
ALTER TABLE rowwatch_cursors ADD COLUMN excused BIGINT;

CREATE INDEX rowwatch_jobs_by_parent ON rowwatch_jobs (parent, finished_at) WHERE parent IS NOT NULL;
