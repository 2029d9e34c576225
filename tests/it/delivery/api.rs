//! The routes with which an operator looks at events, dead letters and jobs, and acts on them.

use rowwatch::delivery::WebSocket;
use rowwatch::journal::OnFailure;
use serde_json::{Value, json};

use super::{Post, brisk};
use crate::journal::{append, event};
use crate::support::PATIENCE;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    events_are_listed_newest_first,
    dead_letters_are_replayed_and_deleted,
    #[cfg(feature = "full")]
    failed_jobs_are_retried_and_deleted
);

impl Post {
    #[track_caller]
    fn json(&self, line: &str) -> Value {
        let (status, text) = self.call(line, "", "");
        assert_eq!(status, 200, "{line}: {text}");
        serde_json::from_str(&text).unwrap()
    }

    #[track_caller]
    fn each(&self, line: &str, field: &str) -> Value {
        self.json(line)
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it[field].clone())
            .collect()
    }
}

fn events_are_listed_newest_first(site: &Site) {
    let post = site.post(|it| it);
    append(&post.journal, "a b a");
    post.journal.append(event("a").key("k")).unwrap();
    for (query, seqs) in [
        ("", json!([4, 3, 2, 1])),
        ("type=a&limit=2&before=4", json!([3, 1])),
        ("key=k", json!([4])),
        ("after=2", json!([4, 3])),
    ] {
        assert_eq!(
            post.each(&format!("GET /api/events?{query}"), "seq"),
            seqs,
            "{query}"
        );
    }
    assert_eq!(post.call("GET /api/events?limit=1001", "", "").0, 400);

    post.streams
        .upsert("s", &brisk(WebSocket::load_balance()))
        .unwrap();
    assert_eq!(
        post.each("GET /api/streams", "warning"),
        json!(["no_client"])
    );
}

/// Three for each of the consumers `c` and `d`.
pub fn make_dead_letters(post: &Post) {
    let last = append(&post.journal, "bad bad bad");
    for name in ["c", "d"] {
        let consumer = post
            .journal
            .consumer(name)
            .max_attempts(1)
            .on_failure(OnFailure::DeadLetter);
        assert!(
            consumer
                .start(|_| Err("no".into()))
                .unwrap()
                .wait_for(last, PATIENCE)
                .unwrap()
        );
    }
}

fn dead_letters_are_replayed_and_deleted(site: &Site) {
    let post = site.post(|it| it);
    make_dead_letters(&post);
    assert_eq!(
        post.each("GET /api/dead-letters?before=6&limit=2", "id"),
        json!([5, 4])
    );
    for (line, count) in [
        ("POST /1/replay", 1),
        ("POST /replay?consumer=c", 2),
        ("DELETE /6", 1),
    ] {
        assert_eq!(
            post.json(&line.replacen('/', "/api/dead-letters/", 1)),
            json!({"count": count})
        );
    }
    assert_eq!(
        post.each("GET /api/dead-letters", "status"),
        json!(["failed", "failed", "replaying", "replaying", "replaying"])
    );
    for (line, status) in [
        ("DELETE /api/dead-letters?consumr=c", 400),
        ("DELETE /api/dead-letters/6", 404),
        ("GET /api/dead-letters/replay", 405),
    ] {
        assert_eq!(post.call(line, "", "").0, status, "{line}");
    }
    assert_eq!(
        post.call(
            "DELETE /api/dead-letters",
            "Origin: http://other.example\r\n",
            ""
        )
        .0,
        403
    );
    #[cfg(feature = "full")]
    {
        assert_eq!(
            site.run("dead-letters", &["--replay", "all"]),
            "dead letters to be replayed: 2"
        );
        assert_eq!(
            site.run("dead-letters", &["--delete", "all", "--consumer", "d"]),
            "dead letters deleted: 2"
        );
    }
    let left = if cfg!(feature = "full") { 3 } else { 5 };
    assert_eq!(post.json("DELETE /api/dead-letters")["count"], left);
}

/// Jobs 1 to 4 of the queue `q`.
#[cfg(feature = "full")]
pub fn make_failed_jobs(site: &Site) {
    use rowwatch::jobs::JobStatus::Failed;

    use crate::jobs::job;

    let desk = site.desk();
    let _worker = desk
        .queue
        .worker()
        .handle("a", |_, (): ()| Err::<(), _>("it broke".into()))
        .start()
        .unwrap();
    (0..4).for_each(|_| drop(desk.wait(desk.add(job("a").max_attempts(1)), Failed)));
}

#[cfg(feature = "full")]
fn failed_jobs_are_retried_and_deleted(site: &Site) {
    let post = site.post(|it| it);
    make_failed_jobs(site);
    assert_eq!(post.json("GET /api/jobs/1")["error"], "it broke");
    for (line, count) in [
        ("POST /api/jobs/1/retry", 1),
        ("DELETE /api/jobs/2", 1),
        ("POST /api/jobs/retry?queue=other", 0),
    ] {
        assert_eq!(post.json(line)["count"], count, "{line}");
    }
    assert_eq!(
        post.each("GET /api/jobs?status=failed&queue=q", "id"),
        json!([3, 4])
    );
    for (line, status) in [
        ("DELETE /api/jobs/1", 409),
        ("DELETE /api/jobs", 400),
        ("GET /api/jobs?status=x", 400),
        ("POST /api/queues/typo/pause", 404),
    ] {
        assert_eq!(post.call(line, "", "").0, status, "{line}");
    }
    assert_eq!(
        ["pause", "resume"]
            .map(|it| post.json(&format!("POST /api/queues/q/{it}"))["is_paused"].take()),
        [true, false]
    );
    assert_eq!(site.run("jobs retry", &["--all"]), "jobs retried: 2");
    site.run("jobs cancel", &["1"]);
    assert_eq!(post.json("DELETE /api/jobs?status=cancelled")["count"], 1);
    site.run("jobs schedule add", &["nightly", "0 3 * * *", "q", "1"]);
    assert_eq!(post.each("GET /api/schedules", "name"), json!(["nightly"]));
}
