//! `/metrics`, in the text format of Prometheus.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::time::SystemTime;

use crate::delivery::courier::Outlets;
use crate::delivery::tally::{BUCKETS, Tally};
use crate::delivery::{StreamInfo, Streams};
use crate::error::Result;
use crate::store::tables::counters::{self, Counter};
use crate::store::tables::jobs::State;
use crate::store::{Status, time};

struct Text(String);

pub(super) fn text(streams: &Streams, outlets: &Outlets) -> Result<String> {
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
    text.stored_counts(streams, &status)?;
    text.deliveries(streams, outlets)?;
    let clients = outlets
        .hub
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
    /// Each queue and each cursor has its series from the start, so that a first increase shows.
    fn stored_counts(&mut self, streams: &Streams, status: &Status) -> Result<()> {
        let read = |counter| {
            streams
                .journal
                .store
                .read(|tx| counters::by_owner(tx, counter))
        };
        let letters = read(Counter::DeadLetters)?;
        let made = status.cursors.iter().map(|it| {
            (
                label("consumer", &it.name),
                letters.get(&it.name).unwrap_or(&0),
            )
        });
        self.family(
            "consumer_dead_letters_total",
            "Events that were set aside.",
            made,
        );

        let (mut finished, listed) = (
            BTreeMap::new(),
            status.queues.iter().map(|it| (it.name.clone(), 0)),
        );
        for state in [State::Completed, State::Failed, State::Cancelled] {
            let labels = |queue: &str| {
                format!(
                    "{},{}",
                    label("queue", queue),
                    label("outcome", state.text())
                )
            };
            finished.extend(
                listed
                    .clone()
                    .chain(read(Counter::Jobs(state))?)
                    .map(|(queue, count)| (labels(&queue), count)),
            );
        }
        self.family(
            "jobs_finished_total",
            "Jobs that have finished, in any process.",
            finished,
        );
        let waits = status.queues.iter().map(|it| {
            (
                label("queue", &it.name),
                it.oldest_wait.unwrap_or_default().as_secs_f64(),
            )
        });
        self.family(
            "queue_oldest_wait_seconds",
            "How long the oldest ready job has waited.",
            waits,
        );
        Ok(())
    }

    fn deliveries(&mut self, streams: &Streams, outlets: &Outlets) -> Result<()> {
        let streams = streams.list()?;
        let names = Vec::from_iter(streams.iter().map(|it| &*it.name));
        let labels = || names.iter().map(|it| label("stream", it));
        let tallies = outlets.tallies.of(&names);
        let each = |count: fn(&Tally) -> u64| labels().zip(tallies.iter().map(count));
        self.family(
            "stream_deliveries_total",
            "Batches that this process has delivered.",
            each(|it| it.deliveries),
        );
        self.family(
            "stream_delivered_events_total",
            "The events in those batches.",
            each(|it| it.events),
        );
        self.family(
            "stream_failures_total",
            "Attempts of this process that have failed.",
            each(|it| it.failures),
        );

        let name = "stream_delivery_duration_seconds";
        self.heading(
            name,
            "How long attempts have taken, failed ones included.",
            "histogram",
        );
        for (stream, tally) in labels().zip(&tallies) {
            let all = tally.deliveries + tally.failures;
            let bounds = BUCKETS
                .iter()
                .map(f64::to_string)
                .chain(["+Inf".to_owned()]);
            for (bound, count) in bounds.zip(tally.within.into_iter().chain([all])) {
                self.sample(
                    &format!("{name}_bucket"),
                    &format!("{stream},{}", label("le", &bound)),
                    count,
                );
            }
            self.sample(&format!("{name}_sum"), &stream, tally.seconds);
            self.sample(&format!("{name}_count"), &stream, all);
        }
        let times = |at: fn(&StreamInfo) -> Option<SystemTime>| {
            let seconds = streams
                .iter()
                .map(move |it| at(it).map_or(0.0, |at| time::stored(at) as f64 / 1e6));
            labels().zip(seconds)
        };
        self.family(
            "stream_last_success_timestamp_seconds",
            "When it last delivered, or 0.",
            times(|it| it.success_at),
        );
        self.family(
            "stream_last_failure_timestamp_seconds",
            "When it last failed, or 0.",
            times(|it| it.error_at),
        );
        Ok(())
    }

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
        self.heading(name, help, kind);
        samples
            .into_iter()
            .for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn heading(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(
            self.0,
            "# HELP rowwatch_{name} {help}\n# TYPE rowwatch_{name} {kind}"
        );
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = match labels {
            "" => writeln!(self.0, "rowwatch_{name} {value}"),
            _ => writeln!(self.0, "rowwatch_{name}{{{labels}}} {value}"),
        };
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
