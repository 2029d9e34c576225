-- Times are microseconds since 1970.

CREATE TABLE rowwatch_meta (
    format BIGINT NOT NULL,
    -- Events up to this number are gone.
    pruned BIGINT NOT NULL,
    -- Numbers up to this one are used, even if their events are gone.
    issued BIGINT NOT NULL,
    -- Counts resets of cursors and replays of dead letters, which wakes their consumers.
    nudges BIGINT NOT NULL
);
INSERT INTO rowwatch_meta VALUES (1, 0, 0, 0);

CREATE TABLE rowwatch_events (
    seq INTEGER PRIMARY KEY,
    time BIGINT NOT NULL,
    type TEXT NOT NULL,
    key TEXT,
    payload TEXT NOT NULL,
    metadata TEXT,
    -- How many events of the same append come before this one, and after it.
    batch_before BIGINT NOT NULL DEFAULT 0,
    batch_after BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX rowwatch_events_by_type ON rowwatch_events (type);
CREATE INDEX rowwatch_events_by_key ON rowwatch_events (key) WHERE key IS NOT NULL;

CREATE TABLE rowwatch_cursors (
    name TEXT PRIMARY KEY,
    filters TEXT NOT NULL,
    position BIGINT NOT NULL,
    -- Random, and new at each claim and reset, so that a former holder cannot save.
    token BIGINT NOT NULL DEFAULT 0,
    attempts BIGINT NOT NULL DEFAULT 0,
    blocked BIGINT NOT NULL DEFAULT 0,
    error TEXT,
    error_at BIGINT
);

CREATE TABLE rowwatch_dead_letters (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    consumer TEXT NOT NULL,
    status TEXT NOT NULL,
    error TEXT NOT NULL,
    error_at BIGINT NOT NULL,
    -- A copy of the event, which pruning does not touch.
    seq BIGINT NOT NULL,
    time BIGINT NOT NULL,
    type TEXT NOT NULL,
    key TEXT,
    payload TEXT NOT NULL,
    metadata TEXT
);
CREATE INDEX rowwatch_dead_letters_by_status ON rowwatch_dead_letters (consumer, status, id);

CREATE TABLE rowwatch_streams (
    name TEXT PRIMARY KEY,
    running BIGINT NOT NULL,
    -- Random, and new at each change, so that servers restart the stream.
    revision BIGINT NOT NULL DEFAULT 0,
    -- The same, but new only at a reset, so that what is sent again gets new ids.
    epoch BIGINT NOT NULL,
    config TEXT NOT NULL
);

CREATE TABLE rowwatch_jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    queue TEXT NOT NULL,
    name TEXT NOT NULL,
    state TEXT NOT NULL,
    priority BIGINT NOT NULL,
    -- The next time at which the state changes by itself.
    timer_at BIGINT,
    -- The end of the delay, the lease or the sleep.
    until_at BIGINT,
    -- Grows with each claim, and tells the holder of a lease from earlier ones.
    claims BIGINT NOT NULL DEFAULT 0,
    failures BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL,
    -- When it was first due, or last retried by hand, and its first and last starts since.
    due_at BIGINT NOT NULL,
    started_at BIGINT,
    claimed_at BIGINT,
    finished_at BIGINT,
    has_steps BIGINT NOT NULL DEFAULT 0,
    parent BIGINT,
    dedup_key TEXT,
    awaits TEXT,
    error TEXT,
    progress TEXT,
    result TEXT,
    options TEXT NOT NULL,
    headers TEXT,
    payload TEXT NOT NULL
);
CREATE INDEX rowwatch_jobs_by_state ON rowwatch_jobs (queue, state, name, priority DESC, id);
CREATE INDEX rowwatch_jobs_by_timer ON rowwatch_jobs (queue, timer_at) WHERE timer_at IS NOT NULL;
CREATE INDEX rowwatch_jobs_by_signal ON rowwatch_jobs (queue, awaits) WHERE awaits IS NOT NULL;
CREATE UNIQUE INDEX rowwatch_jobs_by_dedup_key ON rowwatch_jobs (queue, dedup_key)
    WHERE dedup_key IS NOT NULL AND finished_at IS NULL;

CREATE TABLE rowwatch_steps (
    job BIGINT NOT NULL,
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (job, name)
);

-- The events that jobs await, and the ends of child jobs.
CREATE TABLE rowwatch_signals (
    queue TEXT NOT NULL,
    name TEXT NOT NULL,
    time BIGINT NOT NULL,
    payload TEXT NOT NULL,
    PRIMARY KEY (queue, name)
);

-- A queue has a row only once it has been given settings.
CREATE TABLE rowwatch_queues (
    name TEXT PRIMARY KEY,
    paused BIGINT NOT NULL,
    max_running BIGINT,
    rate_jobs BIGINT,
    rate_window BIGINT
);

-- The claims within a rate limit's window, numbered so that counting takes two lookups.
CREATE TABLE rowwatch_starts (
    queue TEXT NOT NULL,
    time BIGINT NOT NULL,
    number BIGINT NOT NULL,
    PRIMARY KEY (queue, time, number)
);

CREATE TABLE rowwatch_schedules (
    name TEXT PRIMARY KEY,
    queue TEXT NOT NULL,
    next_at BIGINT,
    fired BIGINT NOT NULL,
    definition TEXT NOT NULL
);
CREATE INDEX rowwatch_schedules_by_time ON rowwatch_schedules (queue, next_at);
