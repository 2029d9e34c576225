-- The columns are explained in SQLite's file of the same name.

CREATE TABLE rowwatch_spared_types (
    type TEXT COLLATE "C" PRIMARY KEY, pruned BIGINT NOT NULL
);
ALTER TABLE rowwatch_cursors ADD COLUMN excused BIGINT;
CREATE INDEX rowwatch_jobs_by_parent ON rowwatch_jobs (parent, finished_at) WHERE parent IS NOT NULL;
ALTER TABLE rowwatch_queues ADD COLUMN defaults TEXT COLLATE "C";
ALTER TABLE rowwatch_jobs ADD COLUMN ready_at BIGINT;
ALTER TABLE rowwatch_steps ADD COLUMN time BIGINT;
ALTER TABLE rowwatch_cursors ADD COLUMN pending BIGINT;
ALTER TABLE rowwatch_cursors ADD COLUMN success_at BIGINT;
ALTER TABLE rowwatch_cursors ADD COLUMN success_answer TEXT COLLATE "C";
ALTER TABLE rowwatch_cursors ADD COLUMN error_answer TEXT COLLATE "C";
CREATE TABLE rowwatch_counters (
    name TEXT COLLATE "C" NOT NULL, owner TEXT COLLATE "C" NOT NULL, value BIGINT NOT NULL,
    PRIMARY KEY (name, owner)
);
