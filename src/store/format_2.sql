CREATE INDEX rowwatch_events_by_time ON rowwatch_events (time{AND_SEQ});
