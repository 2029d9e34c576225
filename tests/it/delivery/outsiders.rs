//! Clients that are not ours: Python's websockets, and Chromium. They run with `--ignored`.

use std::process::Command;

use rowwatch::delivery::{WebSocket, Webhook};
use rowwatch::journal::NewEvent;

use super::{Receiver, brisk};
use crate::journal::append;
use crate::support::process::Process;
use crate::support::site::Site;

fn python(script: &str, arguments: &[&str]) -> Process {
    let path = format!("{}/tests/it/delivery/{script}", env!("CARGO_MANIFEST_DIR"));
    let python = std::env::var("PYTHON").unwrap_or("python3".into());
    Process::start(Command::new(python).arg(path).args(arguments))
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

#[test]
#[ignore = "needs Chromium and Python's websockets"]
fn the_page_asks_for_the_token_and_shows_live_data_as_text() {
    let (site, token, markup) = (
        Site::sqlite(),
        "0123456789abcdef",
        "<img src=x onerror=alert(1)>",
    );
    let (post, hook) = (
        site.post(|it| it.token(token).allow_private(false)),
        Receiver::new(),
    );
    post.streams
        .upsert(
            "s",
            &brisk(Webhook::new(hook.url + "?key=hush"))
                .topic("^order")
                .backoff(rowwatch::store::Backoff::fixed(crate::support::site::HOUR)),
        )
        .unwrap();
    post.streams
        .upsert(markup, &brisk(WebSocket::broadcast()))
        .unwrap();
    site.desk()
        .jobs
        .queue(markup)
        .unwrap()
        .add(crate::jobs::job("a"))
        .unwrap();
    let order = NewEvent::from_json(
        "order.placed",
        r#"{"id":18446744073709551617,"items":[3,5]}"#,
    )
    .unwrap();
    post.journal.append(order.key("order-1")).unwrap();
    post.status_when(|it| it.attempts > 0);

    let browser = python(
        "page.py",
        &[
            &format!("http://{}/", post.server.address()),
            token,
            site.dir.path().to_str().unwrap(),
        ],
    );
    assert_eq!(browser.line(), "ready");
    post.journal
        .append(NewEvent::new(markup, markup).unwrap().key("live"))
        .unwrap();
    let text = browser.line();
    browser.finish();
    assert_eq!(text.matches(markup).count(), 5, "{text}");
    assert!(
        text.contains("18446744073709551617")
            && text.contains("retrying")
            && !text.contains("hush"),
        "{text}"
    );
}
