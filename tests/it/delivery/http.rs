//! The server's routes, guards and limits.

use std::io::Write;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Post, connect, open};
use crate::journal::append;
use crate::support::site::{Site, eventually, on_each_backend};

on_each_backend!(
    the_read_token_opens_only_the_events,
    requests_are_read_as_the_standards_say,
    responses_have_the_headers_that_the_standards_ask_for,
    another_site_can_neither_read_nor_change_anything,
    a_token_guards_all_but_health,
    requests_past_a_limit_are_refused,
    streams_are_managed_through_the_api,
    #[cfg(feature = "jobs")]
    metrics_show_lag_queues_and_the_pool
);

const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";

fn streams_are_managed_through_the_api(site: &Site) {
    let post = site.post(|it| it);
    append(&post.journal, "a b");
    let call = |line: &str, body: &str| {
        let (status, text) = post.call(&line.replace("NAME", "/api/streams/a%2F%C3%A9"), "", body);
        (status, serde_json::from_str::<Value>(&text).unwrap())
    };
    let (status, stream) = call(
        "PUT NAME",
        r#"{"destination": {"type": "websocket"}, "start": "head"}"#,
    );
    assert_eq!(
        (status, &stream["name"], &stream["checkpoint"]),
        (200, &json!("a/é"), &json!(2))
    );
    let defaults = json!({
        "destination": {"type": "websocket", "mode": "load_balance", "ack_timeout_ms": 30_000},
        "topic": "", "start": "head", "batch_size": 50, "batch_timeout_ms": 500, "backoff_ms": 250,
        "max_backoff_ms": 30_000, "retry_timeout_ms": 300_000, "blocked_retry_ms": 60_000, "on_failure": "block",
    });
    assert_eq!(stream["config"], defaults);
    assert_eq!(call("POST NAME/stop", "").1["status"], "stopped");
    assert_eq!(
        call("POST NAME/reset", r#"{"after": 1}"#).1["checkpoint"],
        1
    );
    assert_eq!(call("POST NAME/start", "").1["status"], "running");
    assert_eq!(call("GET /api/streams", "").1[0]["highest_detected"], 2);
    for (line, body, status) in [
        (
            "PUT NAME",
            r#"{"destination": {"type": "websocket"}, "batch_sise": 1}"#,
            400,
        ),
        (
            "PUT NAME",
            r#"{"destination": {"type": "webhook", "url": "http://127.0.0.1/", "secrit": ""}}"#,
            400,
        ),
        ("PUT NAME", "{}", 400),
        ("POST NAME/reset", r#"{"after": 9}"#, 400),
        ("GET NAME/stop", "", 405),
        ("DELETE NAME", "", 200),
        ("GET NAME", "", 404),
        ("GET /elsewhere", "", 404),
    ] {
        assert_eq!(call(line, body).0, status, "{line} {body}");
    }
}

#[cfg(feature = "jobs")]
fn metrics_show_lag_queues_and_the_pool(site: &Site) {
    let post = site.post(|it| it);
    drop(post.journal.durable_stream("a\"\n\\", []).unwrap());
    append(&post.journal, "a b");
    site.desk().add(crate::jobs::job("a"));
    eventually(|| {
        !post
            .call("GET /metrics", "", "")
            .1
            .contains("rowwatch_commits_total 0")
    });
    let metrics = post.call("GET /metrics", "", "").1;
    let pool = if site.is_sqlite() {
        "pool_max_connections 8"
    } else {
        "pool_max_lifetime_seconds 1800"
    };
    for line in [
        r#"consumer_lag{consumer="a\"\n\\"} 2"#,
        r#"queue_jobs{queue="q",status="pending"} 1"#,
        "dispatcher_backlog ",
        "healthy 1",
        pool,
    ] {
        assert!(
            metrics.contains(&format!("\nrowwatch_{line}")),
            "{line} in {metrics}"
        );
    }
    assert_eq!(
        post.call("GET /health", "", ""),
        (200, "{\"status\":\"ok\"}\n".into())
    );
}

fn another_site_can_neither_read_nor_change_anything(site: &Site) {
    let post = site.post(|it| {
        it.allow_host("events.example")
            .allow_origin("https://app.example/")
    });
    let port = post.server.address().port();
    for (headers, is_allowed) in [
        (
            format!("Host: localhost:{port}\r\nOrigin: http://localhost:{port}\r\n"),
            true,
        ),
        ("Host: [::1]\r\n".into(), true),
        (
            "Host: Events.Example\r\nOrigin: https://app.example\r\n".into(),
            true,
        ),
        (
            format!("Host: other.example:{port}\r\nOrigin: http://other.example:{port}\r\n"),
            false,
        ),
        ("Host: localhost.other.example\r\n".into(), false),
        ("Origin: http://127.0.0.1:1\r\n".into(), false),
        ("Origin: null\r\n".into(), false),
    ] {
        for (line, extra) in [
            ("GET /", ""),
            ("GET /events", ""),
            ("GET /ws", UPGRADE),
            ("POST /api/streams/s/stop", ""),
        ] {
            let status = open(post.server.address(), line, &(headers.clone() + extra), "").0;
            assert_eq!(status != 403, is_allowed, "{line} {headers}");
        }
    }
}

fn a_token_guards_all_but_health(site: &Site) {
    let token = "0123456789abcdef";
    let post = site.post(|it| it.token(token));
    let status = |line: &str, headers: &str| open(post.server.address(), line, headers, "").0;
    for (line, extra, success) in [
        ("GET /", "", 200),
        ("GET /metrics", "", 200),
        ("GET /api/streams", "", 200),
        ("GET /events", "", 200),
        ("GET /ws", UPGRADE, 101),
    ] {
        let with = |token: &str| status(line, &format!("Authorization: Bearer {token}\r\n{extra}"));
        assert_eq!(
            [status(line, extra), with(&token[1..]), with(token)],
            [401, 401, success],
            "{line}"
        );
    }
    let in_query = |path: &str| status(&format!("GET {path}?access_token={token}"), "");
    assert_eq!(
        [
            status("GET /health", ""),
            in_query("/events"),
            in_query("/api/streams")
        ],
        [200, 200, 401]
    );

    // Refused before anything is bound.
    let open_to_all = post.streams.server().listen(([0, 0, 0, 0], 0)).start();
    assert!(
        open_to_all
            .unwrap_err()
            .to_string()
            .contains("needs a bearer token")
    );
    assert!(post.streams.server().token("short").start().is_err());
}

fn requests_past_a_limit_are_refused(site: &Site) {
    let post = site.post(|it| it);
    assert_eq!(
        post.call("PUT /api/streams/s", "", &" ".repeat((1 << 20) + 1))
            .0,
        413
    );
    assert_eq!(
        post.call("GET /", &format!("X: {}\r\n", "x".repeat(40_000)), "")
            .0,
        431
    );
    assert_eq!(post.call("GET / /", "", "").0, 400);

    let post = site.post(|it| it.max_connections(1));
    let holder = open(post.server.address(), "GET /events", "", "");
    assert!(
        std::io::read_to_string(connect(post.server.address()))
            .unwrap()
            .starts_with("HTTP/1.1 503")
    );
    holder
        .1
        .get_ref()
        .shutdown(std::net::Shutdown::Write)
        .unwrap();
    eventually(|| {
        let mut socket = connect(post.server.address());
        let _may_be_refused = socket.write_all(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n");
        std::io::read_to_string(socket).is_ok_and(|it| it.starts_with("HTTP/1.1 200"))
    });

    let post = site.post(|it| it.idle_timeout(Duration::from_millis(100)));
    let mut slow = connect(post.server.address());
    slow.write_all(b"GET / HT").unwrap();
    assert!(
        std::io::read_to_string(slow)
            .unwrap()
            .starts_with("HTTP/1.1 408")
    );
}

fn the_read_token_opens_only_the_events(site: &Site) {
    let (token, read_token) = ("0123456789abcdef", "fedcba9876543210");
    let post = site.post(|it| it.token(token).read_token(read_token));
    let status = |line: &str, extra: &str| {
        open(
            post.server.address(),
            line,
            &format!("Authorization: Bearer {read_token}\r\n{extra}"),
            "",
        )
        .0
    };
    assert_eq!(status("GET /events", ""), 200);
    assert_eq!(
        open(
            post.server.address(),
            &format!("GET /events?access_token={read_token}"),
            "",
            ""
        )
        .0,
        200
    );
    for line in [
        "GET /metrics",
        "GET /api/streams",
        "GET /api/events",
        "PUT /api/streams/s",
        "GET /ws",
    ] {
        assert_eq!(
            [status(line, ""), status(line, UPGRADE)],
            [403; 2],
            "{line}"
        );
    }
    assert_eq!([status("GET /", ""), status("GET /", UPGRADE)], [401, 403]);
    let server = || {
        post.streams
            .server()
            .listen(([127, 0, 0, 1], 0))
            .read_token(token)
    };
    assert!(server().start().is_err() && server().token(token).start().is_err());
}

fn requests_are_read_as_the_standards_say(site: &Site) {
    let post = site.post(|it| it);
    let put = "PUT /api/streams/s HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n";
    let upgrade = format!("GET /ws HTTP/1.1\r\nHost: localhost\r\n{UPGRADE}\r\n");
    for (request, status, ending) in [
        (
            format!(
                "{put}\r\n10;a=b\r\n{{\"destination\": \r\n15\r\n{{\"type\":\"websocket\"}}}}\r\n0\r\nX: y\r\n\r\n"
            ),
            "200",
            "}\n",
        ),
        (
            format!("{put}\r\n1\r\nab\r\n0\r\n\r\n"),
            "400",
            "malformed\"}\n",
        ),
        (format!("{put}\r\nffffffff\r\n"), "413", "}\n"),
        (
            format!("{put}Content-Length: 1\r\n\r\n0\r\n\r\n"),
            "400",
            "}\n",
        ),
        (
            format!("{}\r\n", put.replace("chunked", "gzip, chunked")),
            "501",
            "}\n",
        ),
        (
            "HEAD /api/streams HTTP/1.1\r\nHost: localhost\r\n\r\n".into(),
            "200",
            "\r\n\r\n",
        ),
        (
            "HEAD /events HTTP/1.1\r\nHost: localhost\r\n\r\n".into(),
            "200",
            "X-Accel-Buffering: no\r\n\r\n",
        ),
        (
            "GET http://localhost/health HTTP/1.1\r\nHost: other.example\r\n\r\n".into(),
            "200",
            "}\n",
        ),
        (
            "GET http://other.example/health HTTP/1.1\r\nHost: localhost\r\n\r\n".into(),
            "403",
            "}\n",
        ),
        ("GET /health HTTP/1.0\r\n\r\n".into(), "200", "}\n"),
        ("GET /health HTTP/1.1\r\n\r\n".into(), "400", "}\n"),
        (
            upgrade.replace("Connection: Upgrade", "Connection: keep-alive"),
            "400",
            "}\n",
        ),
        (upgrade.replace("AAAA", ""), "400", "}\n"),
    ] {
        let response = exchange(&post, &request);
        assert!(
            response[9..].starts_with(status) && response.ends_with(ending),
            "{request}{response}"
        );
    }
    for header in [
        "Host: other.example@localhost",
        "Host: local host",
        "Host: localhost:http",
        "Host: localhost/path",
        "Host: [localhost]",
        "Host:",
        "Transfer-Encoding: gzip",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Content-Length: -1",
    ] {
        for line in ["GET /health", "GET http://localhost/api/status"] {
            let host = if header.starts_with("Host") {
                ""
            } else {
                "Host: localhost\r\n"
            };
            let response = exchange(&post, &format!("{line} HTTP/1.1\r\n{host}{header}\r\n\r\n"));
            assert!(response.starts_with("HTTP/1.1 400"), "{header}: {response}");
        }
    }
    let as_firefox_asks = UPGRADE.replace("Connection: Upgrade", "Connection: keep-alive, Upgrade");
    assert_eq!(
        open(post.server.address(), "GET /ws", &as_firefox_asks, "").0,
        101
    );
}

fn exchange(post: &Post, request: &str) -> String {
    let mut socket = connect(post.server.address());
    socket.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(socket).unwrap()
}

fn responses_have_the_headers_that_the_standards_ask_for(site: &Site) {
    let post = site.post(|it| it);
    for (line, header) in [
        ("GET /ws", "Connection: Upgrade, close"),
        ("PUT /api/status", "Allow: GET, HEAD"),
        ("POST /api/streams/s", "Allow: GET, HEAD, PUT, DELETE"),
        ("GET /api/streams/s/stop", "Allow: POST"),
        ("GET / /", "Connection: close"),
    ] {
        let response = exchange(
            &post,
            &format!("{line} HTTP/1.1\r\nHost: localhost\r\n\r\n"),
        );
        assert!(response.lines().any(|it| it == header), "{response}");
        let date = response.lines().find_map(|it| it.strip_prefix("Date: "));
        assert!(httpdate::parse_http_date(date.unwrap()).is_ok());
    }
}
