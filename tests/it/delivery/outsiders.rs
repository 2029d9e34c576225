//! Programs that are not ours: Python's websockets, Chromium, nginx and promtool. They run with `--ignored`.

use std::io::BufRead;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use rowwatch::delivery::{WebSocket, Webhook};
use rowwatch::journal::{NewEvent, Start};
use rowwatch::store::Backoff;

use super::api::{make_dead_letters, make_failed_jobs};
use super::{Receiver, brisk, call, open};
use crate::journal::append;
use crate::outsiders::output_of;
use crate::support::process::Process;
use crate::support::site::{HOUR, Site, eventually, on_each_backend};

const TOKEN: &str = "0123456789abcdef";

fn python(script: &str, arguments: &[&str]) -> Process {
    let path = format!("{}/tests/it/delivery/{script}", env!("CARGO_MANIFEST_DIR"));
    Process::start(
        Command::new(crate::outsiders::python())
            .args(["-B", &path])
            .args(arguments),
    )
}

#[test]
#[ignore = "needs Python's websockets"]
fn pythons_websockets_client_gets_every_event() {
    let site = Site::sqlite();
    let post = site.post(|it| it);
    append(&post.journal, "a b c d e");
    post.streams
        .upsert("s", &brisk(WebSocket::load_balance()).batch_size(2))
        .unwrap();
    let client = python(
        "client.py",
        &[&format!("ws://{}/ws", post.server.address())],
    );
    assert_eq!(
        [(); 4].map(|()| client.line()),
        ["nack 1 a b", "ack 2 a b", "ack 3 c d", "ack 4 e"]
    );
    client.finish();
    post.status_when(|it| it.checkpoint == 5);
}

/// Makes a test on each back end of each case in `page_cases.py`.
macro_rules! page_cases {
    ($($test:ident: $case:literal),* $(,)?) => {
        $(fn $test(site: &Site) {
            page_case(site, $case);
        })*
        on_each_backend!(
            #[ignore = "needs Chromium and Python's websockets"]
            the_page_shows_data_as_text_and_lets_an_operator_act,
            $(#[ignore = "needs Chromium and Python's websockets"] $test),*
        );
    };
}

page_cases!(
    a_click_acts_only_on_the_row_that_was_aimed_at: "clicks",
    every_row_is_reached_by_pages_and_by_filters: "reach",
    an_action_covers_only_what_was_confirmed: "confirmed",
    a_server_that_hangs_or_dies_is_shown_as_such: "outage",
    long_values_and_large_numbers_can_be_read_whole: "long_values",
    the_last_failure_says_when_and_whether_it_lasts: "last_failure",
    a_replay_tells_what_came_of_it: "replays",
    any_queue_can_be_paused_and_an_operator_can_sign_out: "names_and_tokens",
);

fn page_case(site: &Site, case: &str) {
    let (program, folder) = (
        env!("CARGO_BIN_EXE_rowwatch"),
        site.dir.path().to_str().unwrap(),
    );
    python("page_cases.py", &[case, program, &site.address, folder]).finish();
}

#[test]
#[ignore = "needs Chromium and Python's websockets"]
fn an_event_source_resumes_after_a_restart_but_not_after_a_restore() {
    page_case(&Site::sqlite(), "event_source");
}

fn the_page_shows_data_as_text_and_lets_an_operator_act(site: &Site) {
    let markup = "<img src=x onerror=alert(1)>";
    let (post, hook) = (site.post(|it| it.token(TOKEN)), Receiver::new());
    make_dead_letters(&post);
    make_failed_jobs(site);
    site.run("jobs schedule add", &["nightly", "0 3 * * *", markup, "1"]);
    site.sql("CREATE TABLE orders (id TEXT PRIMARY KEY, note TEXT, total INT, secret TEXT)");
    post.journal.track_excluding("orders", &["secret"]).unwrap();
    site.sql("INSERT INTO orders VALUES ('order-1', 'a note', 40, 'hush')");
    assert_eq!(post.journal.head().unwrap(), 4);
    let huge = r#"{"old":{"id":"order-1","note":"NOTE","total":40},"new":{"id":"order-1","note":"NOTE","total":18446744073709551617}}"#;
    post.journal
        .append(
            NewEvent::from_json(
                "orders.update",
                &huge.replace("NOTE", &"a long note ".repeat(100)),
            )
            .unwrap()
            .key("order-1"),
        )
        .unwrap();
    post.streams
        .upsert(
            "s",
            &brisk(Webhook::new(hook.url.clone() + "?key=hush")).backoff(Backoff::fixed(HOUR)),
        )
        .unwrap();
    post.streams
        .upsert(
            markup,
            &brisk(WebSocket::load_balance()).start_at(Start::Head),
        )
        .unwrap();
    hook.next().answer_with("503 Down", "back soon");

    let url = format!("http://{}/", post.server.address());
    let browser = python(
        "page.py",
        &[&url, TOKEN, site.dir.path().to_str().unwrap(), markup],
    );
    assert_eq!(browser.line(), "ready");
    let last = post
        .journal
        .append(NewEvent::new(markup, markup).unwrap().key("live"))
        .unwrap();
    browser.finish();

    let status = site.store().status().unwrap();
    assert_eq!(
        (status.dead_letters, post.status_when(|_| true).checkpoint),
        (0, last)
    );
    assert_eq!(
        (
            status.queues[0].is_paused,
            status.queues[1].pending,
            status.queues[1].failed
        ),
        (true, 3, 0)
    );
}

/// With the `location` block of the guide.
fn nginx(site: &Site, upstream: SocketAddr) -> (Process, SocketAddr) {
    let guide =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/delivery.md")).unwrap();
    let block = guide
        .split("```nginx")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap()
        .replace("127.0.0.1:7070", &upstream.to_string());
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {it};"))
        .concat();
    let settings = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {folders} server {{ listen {address}; {block} }} }}"
    );
    let mut command = Command::new(
        ["/usr/sbin/nginx"]
            .into_iter()
            .find(|it| std::path::Path::new(it).exists())
            .unwrap_or("nginx"),
    );
    command
        .args([
            "-e",
            "stderr",
            "-c",
            &site.file("nginx.conf", settings.as_bytes()),
            "-p",
        ])
        .arg(site.dir.path());
    let process = Process::start(&mut command);
    eventually(|| TcpStream::connect(address).is_ok());
    (process, address)
}

#[test]
#[ignore = "needs nginx and Python's websockets"]
fn events_and_websockets_pass_through_nginx_as_the_guide_sets_it_up() {
    let site = Site::sqlite();
    let post = site.post(|it| it.token(TOKEN).allow_host("events.example"));
    let (_nginx, proxy) = nginx(&site, post.server.address());
    let put = |headers: &str| {
        call(
            proxy,
            "PUT /api/streams/t",
            headers,
            r#"{"destination": {"type": "websocket"}}"#,
        )
        .0
    };
    let as_the_page = |host| {
        format!(
            "Authorization: Bearer {TOKEN}\r\nHost: {host}:8443\r\nOrigin: https://{host}:8443\r\n"
        )
    };
    assert_eq!(
        [
            put(""),
            put(&as_the_page("other.example")),
            put(&as_the_page("events.example"))
        ],
        [401, 403, 200]
    );

    let (status, events) = open(proxy, &format!("GET /events?access_token={TOKEN}"), "", "");
    let mut ids = events
        .lines()
        .map(Result::unwrap)
        .filter(|it| it.starts_with("id: "));
    assert_eq!((status, ids.next().unwrap()), (200, "id: 0".to_owned()));
    append(&post.journal, "a b c d e");
    assert_eq!(ids.nth(4).unwrap(), "id: 5");

    post.streams
        .upsert("s", &brisk(WebSocket::load_balance()).batch_size(2))
        .unwrap();
    python(
        "client.py",
        &[&format!("ws://{proxy}/ws?access_token={TOKEN}")],
    )
    .finish();
    post.status_when(|it| it.checkpoint == 5);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let site = Site::sqlite();
    drop(site.journal().durable_stream("a\"\n\\", []).unwrap());
    let metrics = super::metrics::after_some_work(&site)
        .call("GET /metrics", "", "")
        .1;
    let input = std::fs::File::open(site.file("metrics", metrics.as_bytes())).unwrap();
    assert_eq!(
        output_of(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(input)
        ),
        ""
    );
}
