-- The step from format 2 to format 3.

-- Tells apart the databases that have no file.
ALTER TABLE rowwatch_meta ADD COLUMN identity BIGINT;
UPDATE rowwatch_meta SET identity = random();
