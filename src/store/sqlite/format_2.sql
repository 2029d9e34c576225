ALTER TABLE rowwatch_tracked ADD COLUMN changes_only BIGINT NOT NULL DEFAULT 0;
