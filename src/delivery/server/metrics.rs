//! `/metrics`, in the text format of Prometheus.

use std::fmt::{Display, Write};

use crate::delivery::Streams;
use crate::delivery::sockets::Hub;
use crate::error::Result;

struct Text(String);

pub(super) fn text(streams: &Streams, hub: &Hub) -> Result<String> {
    let store = &streams.journal.store;
    let (status, (commits, backlog), mut text) = (
        store.status()?,
        store.dispatcher_load(),
        Text(String::new()),
    );
    let (cursors, pool) = (&status.cursors, &status.pool);
    text.one(
        "commits_total",
        "Commits that this process has heard. Outside ones that come together count once.",
        commits,
    );
    text.one(
        "dispatcher_backlog",
        "Commits that wait for the dispatcher.",
        backlog,
    );
    text.one(
        "healthy",
        "1 if the store has no problems.",
        u8::from(status.is_healthy()),
    );
    text.one(
        "database_bytes",
        "The size of the database.",
        status.size_bytes,
    );
    text.one(
        "journal_head",
        "The number of the newest event.",
        status.head,
    );
    text.one(
        "dead_letters",
        "Dead letters that are not resolved.",
        status.dead_letters,
    );
    let by_cursor = |value: fn(&crate::store::CursorInfo) -> u64| {
        cursors
            .iter()
            .map(move |it| (label("consumer", &it.name), value(it)))
    };
    text.family(
        "consumer_lag",
        "How far the head is ahead of a cursor.",
        by_cursor(|it| it.lag),
    );
    text.family(
        "consumer_attempts",
        "Failures since the last success.",
        by_cursor(|it| it.attempts.into()),
    );
    text.family(
        "consumer_blocked",
        "1 if a cursor is blocked or pruned.",
        by_cursor(|it| (it.is_blocked || it.is_pruned).into()),
    );
    let depths = status.queues.iter().flat_map(|it| {
        let statuses = [
            "pending",
            "running",
            "sleeping",
            "completed",
            "failed",
            "cancelled",
        ];
        let counts = [
            it.pending,
            it.running,
            it.sleeping,
            it.completed,
            it.failed,
            it.cancelled,
        ];
        let labels = statuses
            .map(|status| format!("{},{}", label("queue", &it.name), label("status", status)));
        labels.into_iter().zip(counts)
    });
    text.family("queue_jobs", "The jobs that are kept.", depths);
    let clients = hub
        .client_counts()
        .into_iter()
        .map(|(stream, count)| (label("stream", &stream), count));
    text.family(
        "websocket_clients",
        "The clients that have started a stream.",
        clients,
    );

    let states = [
        (label("state", "in_use"), pool.in_use),
        (label("state", "idle"), pool.idle),
    ];
    text.family(
        "pool_connections",
        "SQLite readers, or connections to PostgreSQL.",
        states,
    );
    text.one("pool_max_connections", "The size of the pool.", pool.max);
    text.one(
        "pool_timeouts_total",
        "Calls that have given up waiting for a connection.",
        pool.timeouts,
    );
    text.one(
        "pool_replaced_total",
        "Connections closed for their age or a failed check.",
        pool.replaced,
    );
    for (name, setting) in [
        ("pool_acquire_timeout_seconds", pool.acquire_timeout),
        ("pool_max_lifetime_seconds", pool.max_lifetime),
        ("pool_health_check_after_seconds", pool.health_check_after),
    ] {
        setting
            .into_iter()
            .for_each(|it| text.one(name, "A setting of the pool.", it.as_secs_f64()));
    }
    Ok(text.0)
}

impl Text {
    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let _ = writeln!(
            self.0,
            "# HELP rowwatch_{name} {help}\n# TYPE rowwatch_{name} {kind}"
        );
        for (labels, value) in samples {
            let labels = if labels.is_empty() {
                labels
            } else {
                format!("{{{labels}}}")
            };
            let _ = writeln!(self.0, "rowwatch_{name}{labels} {value}");
        }
    }
}

fn label(name: &str, value: &str) -> String {
    format!(
        "{name}=\"{}\"",
        value
            .replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('\n', r"\n")
    )
}
