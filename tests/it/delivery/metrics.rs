//! Metrics that count work.

use rowwatch::delivery::Webhook;
use rowwatch::jobs::JobStatus;
use rowwatch::journal::OnFailure;

use super::{Post, Receiver, brisk};
use crate::jobs::job;
use crate::journal::append;
use crate::support::PATIENCE;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(deliveries_dead_letters_and_jobs_are_counted);

/// A server that has delivered, failed and set aside, beside a queue with every outcome.
pub fn after_some_work(site: &Site) -> Post {
    let (post, hook, desk) = (site.post(|it| it), Receiver::new(), site.desk());
    append(&post.journal, "a b c");
    let config = brisk(Webhook::new(&hook.url))
        .batch_size(2)
        .retry_timeout(std::time::Duration::ZERO);
    post.streams
        .upsert("s", &config.on_failure(OnFailure::DeadLetter))
        .unwrap();
    hook.next().answer("200 OK");
    hook.next().answer("503 Down");
    post.status_when(|it| it.checkpoint == 3);

    desk.jobs.cancel(desk.add(job("other"))).unwrap();
    desk.add(job("other"));
    desk.queue
        .add_batch(&vec![job("good").remove_on_completion(); 5])
        .unwrap();
    let failing = desk.add(job("bad").max_attempts(1));
    let worker = desk
        .queue
        .worker()
        .handle("good", |_, (): ()| Ok(()))
        .handle("bad", |_, (): ()| Err::<(), _>("no".into()));
    let worker = worker.start().unwrap();
    desk.wait(failing, JobStatus::Failed);
    assert!(worker.stop(PATIENCE).unwrap());
    post
}

fn deliveries_dead_letters_and_jobs_are_counted(site: &Site) {
    let metrics = after_some_work(site).call("GET /metrics", "", "").1;
    for line in [
        r#"stream_deliveries_total{stream="s"} 1"#,
        r#"stream_delivered_events_total{stream="s"} 2"#,
        r#"stream_failures_total{stream="s"} 1"#,
        r#"stream_delivery_duration_seconds_bucket{stream="s",le="+Inf"} 2"#,
        r#"consumer_dead_letters_total{consumer="stream:s"} 1"#,
        r#"jobs_finished_total{queue="q",outcome="completed"} 5"#,
        r#"jobs_finished_total{queue="q",outcome="failed"} 1"#,
        r#"jobs_finished_total{queue="q",outcome="cancelled"} 1"#,
    ] {
        assert!(
            metrics.contains(&format!("\nrowwatch_{line}\n")),
            "{line} in {metrics}"
        );
    }
    for name in [
        "queue_oldest_wait_seconds",
        "stream_last_success_timestamp_seconds",
        "stream_last_failure_timestamp_seconds",
    ] {
        let line = metrics
            .lines()
            .find(|it| it.starts_with(&format!("rowwatch_{name}")))
            .unwrap();
        assert!(
            line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap() > 0.0,
            "{line}"
        );
    }
}
