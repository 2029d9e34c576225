ALTER TABLE rowwatch_tracked ADD COLUMN changes_only BIGINT NOT NULL DEFAULT 0;
-- A JSON array of the excluded columns that are known to be dropped, and not renamed.
ALTER TABLE rowwatch_tracked ADD COLUMN dropped TEXT NOT NULL DEFAULT '[]';
-- 1 while a migration has lifted the triggers, and 2 once the table has been written meanwhile.
ALTER TABLE rowwatch_tracked ADD COLUMN lifted BIGINT NOT NULL DEFAULT 0;

-- Renaming a table would fail beside any broken view of the program's, so the rows are copied twice.
CREATE TABLE rowwatch_old_schedules AS SELECT * FROM rowwatch_schedules;
DROP TABLE rowwatch_schedules;
CREATE TABLE rowwatch_schedules (
    name TEXT NOT NULL,
    queue TEXT NOT NULL,
    next_at BIGINT,
    fired BIGINT NOT NULL,
    definition TEXT NOT NULL,
    PRIMARY KEY (name, queue)
);
CREATE INDEX rowwatch_schedules_by_time ON rowwatch_schedules (queue, next_at);
INSERT INTO rowwatch_schedules SELECT * FROM rowwatch_old_schedules;
DROP TABLE rowwatch_old_schedules;
