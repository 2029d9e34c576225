-- Times are seconds since 1970. An event lasts from `starts` up to `ends`.
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY,
    bucket TEXT NOT NULL CHECK (bucket != ''),
    starts INTEGER NOT NULL,
    ends INTEGER NOT NULL CONSTRAINT "an event must end after it starts" CHECK (ends > starts),
    data TEXT NOT NULL
) STRICT;
CREATE INDEX IF NOT EXISTS events_by_time ON events (bucket, starts);

CREATE TABLE IF NOT EXISTS amendments (
    id INTEGER PRIMARY KEY,
    event INTEGER NOT NULL REFERENCES events,
    note TEXT NOT NULL,
    data TEXT NOT NULL
) STRICT;
CREATE INDEX IF NOT EXISTS amendments_by_event ON amendments (event, id);

-- Written by the consumer of the journal.
CREATE TABLE IF NOT EXISTS history (
    seq INTEGER PRIMARY KEY,
    event INTEGER NOT NULL,
    change TEXT NOT NULL,
    before TEXT
) STRICT;

-- Written by the daily job.
CREATE TABLE IF NOT EXISTS summaries (
    day TEXT NOT NULL,
    bucket TEXT NOT NULL,
    seconds INTEGER NOT NULL,
    PRIMARY KEY (day, bucket)
) STRICT;
