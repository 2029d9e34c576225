-- A table without a primary key cannot be updated while a publication includes it.
ALTER TABLE rowwatch_meta ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1;
