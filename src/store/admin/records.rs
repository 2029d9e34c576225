//! The records of a dump: one kind for each table, and one field for each column that matters.

use serde::{Deserialize, Serialize};

use crate::store::operations::Syntax;
use Type::{Count, Int, Json, Name, OneOf, Text, Time};

/// The first line.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub format: u32,
    /// The events up to this number are not in the dump, unless pruning has spared them.
    pub pruned: u64,
    /// Numbers and job ids up to these are used.
    pub head: u64,
    pub last_job_id: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Type {
    /// 32 bits, with a sign.
    Int,
    /// Not negative.
    Count,
    /// RFC 3339.
    Time,
    /// Text that is not empty.
    Name,
    Text,
    Json,
    OneOf(&'static [&'static str]),
}

pub(super) struct Kind {
    /// The value of `record`. With an `s`, it is the table's name after the prefix.
    pub name: &'static str,
    pub order: &'static str,
    pub required: &'static [(&'static str, Type)],
    /// Left out where they are NULL.
    pub optional: &'static [(&'static str, Type)],
}

impl Kind {
    pub fn table(&self) -> String {
        format!("rowwatch_{}s", self.name)
    }

    pub fn fields(&self) -> impl Iterator<Item = (&'static str, Type)> {
        self.required.iter().chain(self.optional).copied()
    }

    pub fn columns(&self, syntax: &Syntax) -> String {
        self.fields()
            .map(|it| syntax.column(it.0))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

const JOB_STATES: &[&str] = &[
    "ready",
    "delayed",
    "running",
    "sleeping",
    "completed",
    "failed",
    "cancelled",
];

#[rustfmt::skip]
pub(super) const KINDS: &[Kind] = &[
    Kind {
        name: "event",
        order: "seq",
        required: &[
            ("seq", Count), ("time", Time), ("type", Name), ("payload", Json), ("batch_before", Count),
            ("batch_after", Count),
        ],
        optional: &[("key", Text), ("metadata", Json)],
    },
    Kind {
        name: "spared_type",
        order: "type",
        required: &[("type", Name), ("pruned", Count)],
        optional: &[],
    },
    Kind {
        name: "cursor",
        order: "name",
        required: &[("name", Name), ("filters", Json), ("position", Count), ("attempts", Count), ("blocked", Count)],
        optional: &[
            ("error", Text), ("error_at", Time), ("excused", Count), ("pending", Count), ("success_at", Time),
            ("success_answer", Text), ("error_answer", Text),
        ],
    },
    Kind {
        name: "dead_letter",
        order: "id",
        required: &[
            ("id", Count), ("consumer", Name), ("status", OneOf(&["failed", "replaying", "resolved"])),
            ("error", Text), ("error_at", Time), ("seq", Count), ("time", Time), ("type", Name), ("payload", Json),
        ],
        optional: &[("key", Text), ("metadata", Json)],
    },
    Kind {
        name: "stream",
        order: "name",
        required: &[("name", Name), ("running", Count), ("revision", Count), ("epoch", Count), ("config", Json)],
        optional: &[],
    },
    Kind {
        name: "queue",
        order: "name",
        required: &[("name", Name), ("paused", Count)],
        optional: &[("max_running", Count), ("rate_jobs", Count), ("rate_window", Count), ("defaults", Json)],
    },
    Kind {
        name: "start",
        order: "queue, time, number",
        required: &[("queue", Name), ("time", Time), ("number", Count)],
        optional: &[],
    },
    Kind {
        name: "job",
        order: "id",
        required: &[
            ("id", Count), ("queue", Name), ("name", Name), ("state", OneOf(JOB_STATES)), ("priority", Int),
            ("claims", Count), ("failures", Count), ("has_steps", Count), ("created_at", Time), ("due_at", Time),
            ("options", Json), ("payload", Json),
        ],
        optional: &[
            ("timer_at", Time), ("until_at", Time), ("started_at", Time), ("claimed_at", Time),
            ("finished_at", Time), ("parent", Count), ("dedup_key", Text), ("awaits", Text), ("error", Text),
            ("progress", Json), ("result", Json), ("headers", Json), ("ready_at", Time),
        ],
    },
    Kind {
        name: "step",
        order: "job, name",
        required: &[("job", Count), ("name", Text), ("value", Json)],
        optional: &[("time", Time)],
    },
    Kind {
        name: "signal",
        order: "queue, name",
        required: &[("queue", Name), ("name", Text), ("time", Time), ("payload", Json)],
        optional: &[],
    },
    Kind {
        name: "counter",
        order: "name, owner",
        required: &[("name", Name), ("owner", Name), ("value", Count)],
        optional: &[],
    },
    Kind {
        name: "schedule",
        order: "name, queue",
        required: &[("name", Name), ("queue", Name), ("fired", Count), ("definition", Json)],
        optional: &[("next_at", Time)],
    },
];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Store;

    #[test]
    fn a_dump_leaves_out_only_what_belongs_to_its_database() {
        let store = Store::open(&crate::Database::open_in_memory().unwrap()).unwrap();
        let sql = "SELECT t.name || '.' || c.name FROM sqlite_master t, pragma_table_info(t.name) c \
                   WHERE t.name LIKE 'rowwatch%' AND t.name NOT IN ('rowwatch_meta', 'rowwatch_tracked', 'rowwatch_new_jobs', 'rowwatch_finished_jobs')";
        let mut columns: Vec<String> = store.read(|tx| tx.all(sql, &[], |it| it.get())).unwrap();
        columns.retain(|it| {
            !KINDS.iter().any(|kind| {
                kind.fields()
                    .any(|(name, _)| *it == format!("{}.{name}", kind.table()))
            })
        });
        assert_eq!(
            columns,
            ["rowwatch_events.in_time_index", "rowwatch_cursors.token"]
        );
    }
}
