//! The journal as server-sent events.

use std::io::BufRead;

use rowwatch::journal::Prune;

use super::open;
use crate::journal::append;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    server_sent_events_resume,
    a_reader_is_told_that_the_journal_has_gone_back,
    a_full_server_asks_an_event_source_to_come_back,
);

const COME_BACK: &str = "retry: 1000\n: the journal cannot be read now\n\n";

fn server_sent_events_resume(site: &Site) {
    let post = site.post(|it| it);
    append(&post.journal, "a b a");
    let follow = |query: &str, headers: &str| {
        let (status, reader) = open(
            post.server.address(),
            &format!("GET /events{query}"),
            headers,
            "",
        );
        assert_eq!(status, 200);
        reader
            .lines()
            .map(Result::unwrap)
            .filter(|it| it.starts_with("id: ") || it.starts_with("data: "))
    };
    let (mut live, resumed, typed) = (
        follow("", ""),
        follow("?after=0", "Last-Event-ID: 2\r\n"),
        follow("?after=0&type=b", ""),
    );
    append(&site.journal(), "b");
    assert!(live.by_ref().take(3).eq(["id: 3", "data: 3", "id: 4"]));
    assert!(
        follow("?after=0&topic=%5Eb", "")
            .step_by(2)
            .take(2)
            .eq(["id: 2", "id: 4"])
    );
    assert_eq!(post.call("GET /events?topic=(", "", "").0, 400);
    assert!(
        live.next()
            .unwrap()
            .ends_with(r#""type":"b","key":null,"payload":null}"#)
    );
    assert!(
        resumed.step_by(2).take(2).eq(["id: 3", "id: 4"])
            && typed.step_by(2).take(2).eq(["id: 2", "id: 4"])
    );

    post.journal.prune(Prune::keep_last(1)).unwrap();
    assert_eq!(
        ["1", "5", "x"].map(|id| post
            .call("GET /events", &format!("Last-Event-ID: {id}\r\n"), "")
            .0),
        [410, 400, 400]
    );
}

fn a_reader_is_told_that_the_journal_has_gone_back(site: &Site) {
    let post = site.post(|it| it);
    let landmarks = |query: &str| {
        let (status, reader) = open(
            post.server.address(),
            &format!("GET /events?{query}"),
            "",
            "",
        );
        assert_eq!(status, 200);
        let ids = reader
            .lines()
            .filter_map(|it| Some(it.unwrap().strip_prefix("id: ")?.to_owned()));
        ids.filter(|it| it.contains('@'))
    };
    let status = |id: &str| {
        open(
            post.server.address(),
            "GET /events",
            &format!("Last-Event-ID: {id}\r\n"),
            "",
        )
        .0
    };
    append(&post.journal, "a");
    let first = landmarks("landmarks=true").next().unwrap();
    append(&post.journal, "b c");
    let third = landmarks("after=1&landmarks=true")
        .find(|it| it.starts_with("3@"))
        .unwrap();
    let mut plain = landmarks("after=3");
    assert_eq!(
        [status(&first), status(&third), status("3@noon")],
        [200, 200, 400]
    );

    site.sql("DELETE FROM rowwatch_events WHERE seq > 1");
    assert_eq!([status(&first), status(&third)], [200, 409]);
    site.sql(
        "INSERT INTO rowwatch_events (seq, time, type, payload) \
         VALUES (2, 1, 'x', '1'), (3, 2, 'y', '1'), (4, 3, 'z', '1')",
    );
    assert_eq!([status(&first), status(&third)], [200, 409]);
    // A reader that was connected is left with an id that cannot resume, although it asked for none.
    assert_eq!((plain.next(), plain.next()), (Some(third), None));
}

fn a_full_server_asks_an_event_source_to_come_back(site: &Site) {
    let post = site.post(|it| it.max_connections(16));
    let _seated = [(); 15].map(|()| open(post.server.address(), "GET /events", "", ""));
    let answer = post.call("GET /events", "Accept: text/event-stream\r\n", "");
    assert_eq!(answer, (200, COME_BACK.into()));
    assert_eq!(post.call("GET /events", "", "").0, 503);
}

#[cfg(feature = "postgres")]
#[test]
fn in_an_outage_a_reader_is_asked_to_come_back() {
    let cluster = crate::support::cluster::Cluster::new("fsync = off");
    let builder =
        rowwatch::store::Postgres::builder().acquire_timeout(std::time::Duration::from_millis(200));
    let streams =
        rowwatch::delivery::Streams::open(&builder.connect(&cluster.url()).unwrap()).unwrap();
    let server = streams
        .server()
        .listen(([127, 0, 0, 1], 0))
        .start()
        .unwrap();
    cluster.stop_immediately();
    let get = |path: &str| super::call(server.address(), &format!("GET {path}"), "", "");
    assert_eq!(get("/events"), (200, COME_BACK.into()));
    assert_eq!([get("/health").0, get("/events?after=x").0], [503, 400]);
}
