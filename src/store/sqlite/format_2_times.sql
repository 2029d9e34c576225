-- An index entry for every event would add a page to each commit. So an event may stay out of the
-- index if it has the same tenth of a second as the event before it, which then stands for both.
ALTER TABLE rowwatch_events ADD COLUMN in_time_index BIGINT NOT NULL DEFAULT 1;
CREATE INDEX rowwatch_events_by_time ON rowwatch_events (time) WHERE in_time_index = 1;

-- Whoever deletes an event or changes its time, the next one must then stand for itself.
CREATE TRIGGER rowwatch_event_gone AFTER DELETE ON rowwatch_events WHEN old.in_time_index = 1 BEGIN
    UPDATE rowwatch_events SET in_time_index = 1
    WHERE seq = (SELECT min(seq) FROM rowwatch_events WHERE seq > old.seq) AND in_time_index = 0;
END;
CREATE TRIGGER rowwatch_event_retimed AFTER UPDATE OF time ON rowwatch_events BEGIN
    UPDATE rowwatch_events SET in_time_index = 1
    WHERE seq IN (new.seq, (SELECT min(seq) FROM rowwatch_events WHERE seq > old.seq));
END;
