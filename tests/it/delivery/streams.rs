//! Stored streams, their batches, and what they do when delivery fails.

use std::time::Duration;

use rowwatch::Error;
use rowwatch::crossbeam_channel::{Sender, unbounded};
use rowwatch::delivery::{
    Batch, Destination, StreamConfig, StreamStatus, Streams, Target, WebSocket, Webhook,
};
use rowwatch::journal::{HandlerError, OnFailure, Start};

use super::{Receiver, brisk};
use crate::journal::{append, event, types};
use crate::support::site::{HOUR, Site, next, on_each_backend};

on_each_backend!(
    a_running_server_follows_each_change,
    the_checkpoint_moves_after_success_and_over_unmatched_events,
    past_its_retry_timeout_a_stream_blocks_or_skips,
    a_custom_destination_gets_its_settings,
    a_server_that_lacks_a_destination_leaves_its_stream_to_another,
    a_destination_hears_that_its_stream_is_to_stop,
    a_stream_goes_on_once_its_pruned_cursor_is_reset,
);

fn a_running_server_follows_each_change(site: &Site) {
    let (post, operator, hook) = (
        site.post(|it| it),
        Streams::open(&site.store()).unwrap(),
        Receiver::new(),
    );
    let delivered = || hook.next().answer("204 No Content").seqs();
    append(&post.journal, "a a a");
    operator
        .upsert(
            "s",
            &brisk(Webhook::new(&hook.url)).start_at(Start::After(1)),
        )
        .unwrap();
    assert_eq!(delivered(), [2, 3]);
    post.status_when(|it| it.checkpoint == 3);

    operator.stop("s").unwrap();
    operator.reset("s", Start::Beginning).unwrap();
    operator
        .upsert(
            "s",
            &brisk(Webhook::new(&hook.url))
                .batch_size(2)
                .start_at(Start::Head),
        )
        .unwrap();
    let status = operator.get("s").unwrap().unwrap();
    assert_eq!(
        (status.status, status.checkpoint, status.highest_detected),
        (StreamStatus::Stopped, 0, 3)
    );
    operator.start("s").unwrap();
    assert_eq!(delivered(), [1, 2]);
    assert_eq!(delivered(), [3]);

    assert!(operator.delete("s").unwrap() && !operator.delete("s").unwrap());
    assert!(matches!(operator.start("s"), Err(Error::NotFound { .. })));
    assert!(operator.list().unwrap().is_empty() && post.journal.cursors().unwrap().is_empty());
}

fn the_checkpoint_moves_after_success_and_over_unmatched_events(site: &Site) {
    let (post, hook) = (site.post(|it| it), Receiver::new());
    post.streams
        .upsert(
            "s",
            &brisk(Webhook::new(&hook.url))
                .topic(r"^order\.")
                .batch_size(2)
                .batch_timeout(HOUR),
        )
        .unwrap();
    append(&post.journal, "other reorder.a");
    post.status_when(|it| it.checkpoint == 2);
    append(&post.journal, "order.a other order.b other");
    hook.next().answer("503 Busy");
    let retry = hook.next();
    let status = post.status_when(|_| true);
    assert_eq!(
        (
            status.status,
            status.attempts,
            status.checkpoint,
            status.highest_dispatched
        ),
        (StreamStatus::Retrying, 1, 2, 5)
    );
    assert_eq!(
        status.error.unwrap(),
        "the webhook answered 503 Service Unavailable"
    );
    assert_eq!(retry.answer("200 OK").seqs(), [3, 5]);
    assert_eq!(
        post.status_when(|it| it.checkpoint == 6).status,
        StreamStatus::Running
    );
}

fn past_its_retry_timeout_a_stream_blocks_or_skips(site: &Site) {
    let (post, hook) = (site.post(|it| it), Receiver::new());
    let config = brisk(Webhook::new(&hook.url))
        .retry_timeout(Duration::ZERO)
        .blocked_retry(HOUR);
    post.streams.upsert("s", &config).unwrap();
    post.journal
        .append_batch(&[event("a"), event("b")])
        .unwrap();
    hook.next().answer("400 Bad");
    assert_eq!(
        post.status_when(|it| it.status == StreamStatus::Blocked)
            .checkpoint,
        0
    );

    post.streams
        .upsert("s", &config.on_failure(OnFailure::DeadLetter))
        .unwrap();
    hook.next().answer("404 Lost");
    post.status_when(|it| it.checkpoint == 2);
    let letters = Vec::from_iter(post.journal.dead_letters().map(Result::unwrap));
    assert_eq!((letters.len(), &*letters[1].consumer), (2, "stream:s"));
    post.journal.replay_dead_letter(letters[1].id).unwrap();
    assert_eq!(hook.next().answer("200 OK").seqs(), [2]);
}

fn a_custom_destination_gets_its_settings(site: &Site) {
    struct Channel(String, Sender<String>);
    impl Destination for Channel {
        fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError> {
            Ok(self.1.send(format!(
                "{} {} {}",
                self.0,
                batch.stream(),
                types(batch.events())
            ))?)
        }
    }
    let (sender, delivered) = unbounded();
    let post = site.post(|it| {
        it.destination("channel", move |setup| {
            Ok(Channel(setup.settings().to_string(), sender.clone()))
        })
    });
    append(&post.journal, "a");
    post.streams
        .upsert("s", &brisk(Target::custom("typo", 7.into())))
        .unwrap();
    assert!(
        post.status_when(|it| it.attempts > 0)
            .error
            .unwrap()
            .contains("no destination named \"typo\"")
    );
    post.streams
        .upsert("s", &StreamConfig::new(Target::custom("channel", 7.into())))
        .unwrap();
    assert_eq!(next(&delivered), "7 s a");
}

#[test]
fn bad_settings_are_refused_by_name() {
    let streams = Streams::open(&rowwatch::Database::open_in_memory().unwrap()).unwrap();
    let hook = || Webhook::new("http://127.0.0.1/");
    for (config, cause) in [
        (brisk(WebSocket::broadcast()).topic("("), "topic"),
        (
            brisk(WebSocket::broadcast()).topic(r"(\w{999}){999}"),
            "topic",
        ),
        (brisk(WebSocket::broadcast()).batch_size(0), "batch_size"),
        (
            brisk(WebSocket::broadcast()).start_at(Start::After(1)),
            "past the head",
        ),
        (brisk(Webhook::new("ftp://127.0.0.1/")), "URL"),
        (brisk(Webhook::new("http://127.0.0.1:99999/")), "URL"),
        (brisk(hook().header("a", "b\r\nc: d")), "control character"),
        (brisk(hook().header("Webhook-Id", "b")), "header"),
        (brisk(hook().secret("not base64!")), "secret"),
        (brisk(hook().secret_env("whsec_abcd")), "secret_env"),
        (brisk(hook().ca_pem("text")), "no certificate"),
        (
            brisk(hook().client_pem(crate::support::certificates::Authority::new().pem())),
            "no private key",
        ),
    ] {
        let error = streams.upsert("s", &config).unwrap_err().to_string();
        assert!(
            error.contains(cause) && error.lines().count() == 1,
            "{error}"
        );
    }
    assert!(streams.list().unwrap().is_empty());
}

fn a_server_that_lacks_a_destination_leaves_its_stream_to_another(site: &Site) {
    struct Accept;
    impl Destination for Accept {
        fn deliver(&mut self, _: &Batch<'_>) -> Result<(), HandlerError> {
            Ok(())
        }
    }
    let lacking = site.post(|it| it);
    let config = brisk(Target::custom("accept", ().into()))
        .retry_timeout(Duration::ZERO)
        .blocked_retry(HOUR);
    append(&lacking.journal, "a");
    lacking
        .streams
        .upsert("s", &config.on_failure(OnFailure::DeadLetter))
        .unwrap();
    lacking.status_when(|it| it.status == StreamStatus::Blocked);
    let _able = site.post(|it| it.destination("accept", |_| Ok(Accept)));
    assert_eq!(
        lacking.status_when(|it| it.checkpoint == 1).status,
        StreamStatus::Running
    );
    assert_eq!(lacking.journal.dead_letters().count(), 0);
}

fn a_destination_hears_that_its_stream_is_to_stop(site: &Site) {
    struct Patient(rowwatch::delivery::Setup, crossbeam_channel::Sender<String>);
    impl Destination for Patient {
        fn deliver(&mut self, _: &Batch<'_>) -> Result<(), HandlerError> {
            for timeout in [Duration::ZERO, crate::support::PATIENCE] {
                let is_to_stop = self.0.wait_for_stop(timeout);
                self.1.send(format!("{} {is_to_stop}", self.0.stream()))?;
            }
            Ok(())
        }
    }
    let (sender, heard) = unbounded();
    let post = site.post(|it| {
        it.destination("patient", move |setup| {
            Ok(Patient(setup.clone(), sender.clone()))
        })
    });
    append(&post.journal, "a");
    post.streams
        .upsert("s", &brisk(Target::custom("patient", ().into())))
        .unwrap();
    assert_eq!(next(&heard), "s false");
    post.streams.stop("s").unwrap();
    assert_eq!(next(&heard), "s true");
}

fn a_stream_goes_on_once_its_pruned_cursor_is_reset(site: &Site) {
    let (streams, journal, hook) = (
        Streams::open(&site.store()).unwrap(),
        site.journal(),
        Receiver::new(),
    );
    for name in ["s", "unreadable"] {
        streams
            .upsert(name, &brisk(Webhook::new(&hook.url)))
            .unwrap();
    }
    site.sql("UPDATE rowwatch_streams SET config = '[7]' WHERE name = 'unreadable'");
    append(&journal, "a b");
    journal
        .prune(rowwatch::journal::Prune::keep_last(1).force())
        .unwrap();
    let post = site.post(|it| it);
    post.status_when(|it| it.error.is_some());
    journal.reset_cursor("stream:s", Start::Beginning).unwrap();
    assert_eq!(hook.next().answer("200 OK").seqs(), [2]);
    assert!(
        streams
            .list()
            .unwrap()
            .remove(1)
            .error
            .unwrap()
            .contains("settings cannot be read")
    );
}

#[cfg(feature = "postgres")]
#[test]
fn streams_share_their_connections() {
    struct Channel(Sender<()>);
    impl Destination for Channel {
        fn deliver(&mut self, _: &Batch<'_>) -> Result<(), HandlerError> {
            Ok(self.0.send(())?)
        }
    }
    let count = if std::env::var_os("ROWWATCH_LONG").is_some() {
        1000
    } else {
        40
    };
    let cluster = crate::support::cluster::Cluster::new("fsync = off\nmax_connections = 20");
    let streams =
        Streams::open(&rowwatch::store::Postgres::connect(&cluster.url()).unwrap()).unwrap();
    for name in 0..count {
        streams
            .upsert(
                &name.to_string(),
                &brisk(Target::custom("channel", ().into())),
            )
            .unwrap();
    }
    let (sender, delivered) = unbounded();
    let server = streams.server().listen(([127, 0, 0, 1], 0));
    let _server = server
        .destination("channel", move |_| Ok(Channel(sender.clone())))
        .start()
        .unwrap();
    let site = Site::new(|_| (cluster.url(), None));
    append(&site.journal(), "a");
    (0..count).for_each(|_| next(&delivered));
    let holders = "SELECT count(DISTINCT pid), count(*) FROM pg_locks WHERE locktype = 'advisory'";
    assert_eq!(site.select(holders), format!("1,{count}"));
}
