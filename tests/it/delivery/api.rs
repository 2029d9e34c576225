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
    failed_jobs_are_retried_and_deleted,
    #[cfg(feature = "full")]
    only_the_failures_that_are_named_are_acted_on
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

#[cfg(feature = "full")]
fn only_the_failures_that_are_named_are_acted_on(site: &Site) {
    use rowwatch::jobs::JobStatus;

    let (post, desk) = (site.post(|it| it), site.desk());
    make_failed_jobs(site);
    make_dead_letters(&post);
    site.sql("UPDATE rowwatch_jobs SET dedup_key = 'k' WHERE id < 3; UPDATE rowwatch_jobs SET parent = 3 WHERE id = 4");
    let act = |route: &str, body: &Value| {
        let line = format!("POST /api/failures/{route}");
        serde_json::from_str::<Value>(&post.call(&line, "", &body.to_string()).1).unwrap()
    };
    let mut jobs = post.json("GET /api/failures/jobs/ids?before=4");
    jobs.as_array_mut().unwrap().reverse();
    let refusal = json!([{"id": 2, "error": "invalid job: job 1 has the dedup key of 2"}]);
    assert_eq!(
        act("jobs/retry", &jobs),
        json!({"done": [1, 3, 4], "refused": refusal})
    );
    assert_eq!(act("jobs/delete", &jobs)["done"], json!([2]));
    assert_eq!(desk.get(1).status(), JobStatus::Pending);

    let mut letters = post.json("GET /api/failures/dead-letters/ids?source=d");
    letters[0]["failed_at"] = json!("2020-01-01T00:00:00Z");
    for route in ["dead-letters/retry", "dead-letters/delete"] {
        assert_eq!(act(route, &letters)["done"], json!([5, 4]));
    }
    let listing = post.json("GET /api/failures/dead-letters?text=BAD&limit=1");
    assert_eq!(
        (&listing["total"], &listing["items"][0]["id"]),
        (&json!(4), &json!(6))
    );
    for (line, status) in [
        ("POST /api/failures/jobs/delete", 400),
        ("GET /api/failures/jobs/ids?queue=q", 400),
        ("GET /api/failures/jobs?text=%00", 400),
        ("GET /api/failures/jobs/retry", 405),
        ("GET /api/failures", 404),
        ("GET /api/dead-letters/5", 404),
        ("DELETE /api/dead-letters?consumer", 400),
    ] {
        assert_eq!(post.call(line, "", "").0, status, "{line}");
    }
}
