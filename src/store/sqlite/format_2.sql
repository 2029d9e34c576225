ALTER TABLE rowwatch_tracked ADD COLUMN changes_only BIGINT NOT NULL DEFAULT 0;
-- A JSON array of the excluded columns that are known to be dropped, and not renamed.
ALTER TABLE rowwatch_tracked ADD COLUMN dropped TEXT NOT NULL DEFAULT '[]';
-- 1 while a migration has lifted the triggers, and 2 once the table has been written meanwhile.
ALTER TABLE rowwatch_tracked ADD COLUMN lifted BIGINT NOT NULL DEFAULT 0;
