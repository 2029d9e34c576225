//! What a webhook's receiver asks for is heeded, and what it says is shown.

use std::time::{Duration, Instant};

use rowwatch::delivery::{StreamStatus, StreamWarning, Target, Webhook};
use rowwatch::journal::{OnFailure, Prune};
use rowwatch::store::Backoff;

use super::{Receiver, brisk};
use crate::journal::{append, event};
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(
    retry_after_is_waited_for_and_410_stops_the_stream,
    a_batch_that_is_too_large_is_split,
    an_event_that_is_refused_goes_to_the_dead_letters_alone,
    #[cfg(feature = "full")]
    a_batch_does_not_grow_over_a_restart,
    credentials_and_two_secrets_are_sent_and_never_shown,
    a_streams_state_says_what_is_so,
    a_stream_that_cannot_deliver_is_unhealthy_until_it_does,
);

fn retry_after_is_waited_for_and_410_stops_the_stream(site: &Site) {
    let (post, hook) = (site.post(|it| it), Receiver::new());
    post.streams
        .upsert(
            "s",
            &brisk(Webhook::new(&hook.url)).on_failure(OnFailure::DeadLetter),
        )
        .unwrap();
    append(&post.journal, "a");
    let (first, asked_at) = (hook.next(), Instant::now());
    first.answer("429 Slow\r\nRetry-After: 1");
    let second = hook.next();
    assert!(asked_at.elapsed() >= Duration::from_secs(1));
    second.answer_with("410 Gone", "unsubscribed");
    let stopped = post.status_when(|it| it.status == StreamStatus::Stopped);
    assert_eq!(
        (stopped.checkpoint, stopped.error_answer.as_deref()),
        (0, Some("410 Gone unsubscribed"))
    );
    assert!(
        stopped
            .error
            .unwrap()
            .ends_with("so the stream was stopped")
            && hook.calls.is_empty()
    );
    post.streams.start("s").unwrap();
    assert_eq!(hook.next().answer_with("200 OK", "thanks").seqs(), [1]);
    let delivered = post.status_when(|it| it.success_at > it.error_at);
    assert_eq!(delivered.success_answer.as_deref(), Some("200 OK thanks"));
}

fn a_batch_that_is_too_large_is_split(site: &Site) {
    let (post, hook) = (site.post(|it| it), Receiver::new());
    post.journal.append_batch(&vec![event("a"); 120]).unwrap();
    post.streams
        .upsert(
            "s",
            &brisk(Webhook::new(&hook.url)).backoff(Backoff::fixed(HOUR)),
        )
        .unwrap();
    let (mut accepted, mut refusals) = (Vec::new(), 0);
    while accepted.len() < 120 {
        match hook.next() {
            call if call.seqs().len() > 15 => {
                refusals += call.answer("413 Large").seqs().len().min(1)
            }
            call => accepted.extend(call.answer("200 OK").seqs()),
        }
    }
    assert!(accepted.into_iter().eq(1..=120) && refusals == 2);
}

fn an_event_that_is_refused_goes_to_the_dead_letters_alone(site: &Site) {
    let (post, hook) = (site.post(|it| it), Receiver::new());
    let config = brisk(Webhook::new(&hook.url))
        .retry_timeout(Duration::ZERO)
        .on_failure(OnFailure::DeadLetter);
    append(&post.journal, "a b c");
    post.streams.upsert("s", &config).unwrap();
    let answers = ["422 No", "200 OK", "422 No", "200 OK"]
        .map(|it| hook.next().answer_with(it, "why").seqs());
    assert_eq!(answers, [&[1, 2, 3][..], &[1], &[2], &[3]]);
    assert_eq!(post.status_when(|it| it.checkpoint == 3).warning, None);
    let letter = post.journal.dead_letters().next().unwrap().unwrap();
    assert!(
        letter
            .error
            .ends_with("The answer was: 422 Unprocessable Entity why")
    );

    // An outage says nothing about single events.
    post.journal
        .append_batch(&[event("d"), event("e")])
        .unwrap();
    hook.next().answer("503 Down");
    let status = post.status_when(|it| it.checkpoint == 5);
    assert_eq!(
        (status.status, status.warning, status.dead_letters),
        (StreamStatus::Running, Some(StreamWarning::SettingAside), 3)
    );
}

#[cfg(feature = "full")]
fn a_batch_does_not_grow_over_a_restart(site: &Site) {
    let hook = Receiver::new();
    site.run("append", &["a", "1"]);
    site.run(
        "streams add",
        &["s", "--webhook", &hook.url, "--batch-timeout", "0s"],
    );
    let server = crate::support::process::Process::start(
        &mut site.command("serve", &["--listen", "127.0.0.1:0", "--allow-private"]),
    );
    let unanswered = hook.next();
    drop(server);
    append(&site.journal(), "b c");
    let _post = site.post(|it| it);
    let again = hook.next().answer("200 OK");
    assert_eq!(
        (again.seqs(), &again.headers["webhook-id"]),
        (vec![1], &unanswered.headers["webhook-id"])
    );
    assert_eq!(hook.next().seqs(), [2, 3]);
}

fn credentials_and_two_secrets_are_sent_and_never_shown(site: &Site) {
    crate::support::capture_logs();
    let (post, hook) = (site.post(|it| it), Receiver::new());
    let secrets = [
        "whsec_c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0IQ==",
        "whsec_AA==",
    ];
    let url = hook.url.replace("//", "//us%40er:hush%3A1%2F@") + "?key=hush2";
    let webhook = Webhook::new(url)
        .secret(secrets.join(" "))
        .header("X-Key", "Bearer hush3");
    post.streams
        .upsert("s", &brisk(webhook).backoff(Backoff::fixed(HOUR)))
        .unwrap();
    assert!(!crate::support::logged("shorter than 24 bytes").is_empty());
    append(&post.journal, "a");
    let call = hook
        .next()
        .answer_with("400 Bad", "got dXNAZXI6aHVzaDoxLw== hush:1/ hush2 hush3");
    assert_eq!(call.headers["authorization"], "Basic dXNAZXI6aHVzaDoxLw==");
    for secret in secrets {
        standardwebhooks::Webhook::new(secret)
            .unwrap()
            .verify(call.body.as_bytes(), &call.headers)
            .unwrap();
    }
    let shown = post.status_when(|it| it.attempts > 0).error_answer.unwrap();
    assert_eq!(
        shown,
        "400 Bad Request got (hidden) (hidden) (hidden) (hidden)"
    );
}

fn a_streams_state_says_what_is_so(site: &Site) {
    struct Accept;
    impl rowwatch::delivery::Destination for Accept {
        fn deliver(
            &mut self,
            _: &rowwatch::delivery::Batch<'_>,
        ) -> Result<(), rowwatch::journal::HandlerError> {
            Ok(())
        }
    }
    let lacking = site.post(|it| it);
    lacking
        .streams
        .upsert("s", &brisk(Target::custom("accept", ().into())))
        .unwrap();
    lacking.status_when(|it| it.status == StreamStatus::Blocked);
    drop(lacking);
    let able = site.post(|it| it.destination("accept", |_| Ok(Accept)));
    able.status_when(|it| it.status == StreamStatus::Running);

    let (streams, journal) = (able.streams.clone(), able.journal.clone());
    drop(able);
    site.sql("UPDATE rowwatch_cursors SET error = NULL");
    append(&journal, "a b");
    journal.prune(Prune::keep_last(0).force()).unwrap();
    assert!(
        streams
            .get("s")
            .unwrap()
            .unwrap()
            .error
            .unwrap()
            .contains("were pruned")
    );
}

fn a_stream_that_cannot_deliver_is_unhealthy_until_it_does(site: &Site) {
    let (post, hook, store) = (site.post(|it| it), Receiver::new(), site.store());
    let is_healthy = || {
        let metric = post
            .call("GET /metrics", "", "")
            .1
            .contains("\nrowwatch_healthy 1");
        assert_eq!(store.status().unwrap().is_healthy(), metric);
        metric
    };
    let config = brisk(Webhook::new(&hook.url))
        .backoff(Backoff::fixed(HOUR))
        .blocked_retry(HOUR);
    post.streams.upsert("s", &config).unwrap();
    append(&post.journal, "a");
    hook.next().answer("410 Gone");
    post.status_when(|it| it.status == StreamStatus::Stopped);
    assert!(!is_healthy());

    // A start gives the stream a new retry timeout, which is no sign of health.
    post.streams.start("s").unwrap();
    hook.next().answer("500 Oops");
    assert_eq!(
        post.status_when(|it| it.attempts == 2).status,
        StreamStatus::Blocked
    );
    assert!(!is_healthy());
    post.streams.start("s").unwrap();
    hook.next().answer("200 OK");
    post.status_when(|it| it.checkpoint == 1);
    assert!(is_healthy());

    post.journal.delete_cursor("stream:s").unwrap();
    assert!(!is_healthy());
    post.streams.stop("s").unwrap();
    assert!(is_healthy());

    post.streams
        .reset("s", rowwatch::journal::Start::Head)
        .unwrap();
    site.sql(r#"UPDATE rowwatch_streams SET config = '{"batch_size": "many"}'"#);
    post.streams.start("s").unwrap();
    crate::support::site::eventually(|| !store.status().unwrap().is_healthy());
}
