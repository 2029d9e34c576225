CREATE TABLE rowwatch_tracked (
    name TEXT PRIMARY KEY COLLATE NOCASE,
    -- A JSON array of column names.
    excluded TEXT NOT NULL
);
