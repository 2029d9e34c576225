//! `rowwatch serve` and `streams`.

use std::collections::BTreeSet;

use super::refusal;
use crate::delivery::Receiver;
use crate::journal::event;
use crate::support::process::Process;
use crate::support::site::{Site, eventually, on_each_backend};

on_each_backend!(
    a_killed_server_and_a_flapping_receiver_lose_nothing,
    streams_are_managed
);

const SECRET: &str = "whsec_c2VjcmV0LXNlY3JldA==";

fn a_killed_server_and_a_flapping_receiver_lose_nothing(site: &Site) {
    let (hook, proxy, journal) = (Receiver::new(), Receiver::new(), site.journal());
    site.run(
        "streams add",
        &[
            "s",
            "--webhook",
            &hook.url,
            "--secret-env",
            "HOOK_SECRET",
            "--batch-size",
            "10",
        ],
    );
    journal.append_batch(&vec![event("a"); 200]).unwrap();
    let serve = || {
        let mut command = site.command("serve", &["--listen", "127.0.0.1:0", "--allow-private"]);
        command
            .env("HOOK_SECRET", SECRET)
            .env("ALL_PROXY", &proxy.url)
            .env("HTTP_PROXY", &proxy.url)
            .env("NO_PROXY", "")
            .env("no_proxy", "");
        Process::start(command.env("RUST_LOG", "trace"))
    };
    let (mut server, mut accepted) = (serve(), BTreeSet::new());
    for turn in (0..).take_while(|it| *it < 1000) {
        let call = hook.next();
        standardwebhooks::Webhook::new(SECRET)
            .unwrap()
            .verify(call.body.as_bytes(), &call.headers)
            .unwrap();
        assert!(call.seqs()[0] <= accepted.len() as u64 + 1);
        match turn % 12 {
            3 => drop(call.answer("502 Down")),
            6 => drop(call),
            9 => {
                server = {
                    drop(server);
                    serve()
                }
            }
            _ => accepted.extend(call.answer("200 OK").seqs()),
        }
        if turn % 12 == 11 {
            server = {
                drop(server);
                serve()
            };
        } else if accepted.len() == 200 {
            break;
        }
    }
    assert!(accepted.into_iter().eq(1..=200) && proxy.calls.is_empty());
    eventually(|| site.json("streams list", &[])[0]["checkpoint"] == 200);
    assert!(server.line().starts_with("listening on http://127.0.0.1:"));
    server.signal(rustix::process::Signal::TERM);
    assert!(!(server.finish().concat() + &site.run("dump", &[])).contains(&SECRET[6..]));
}

fn streams_are_managed(site: &Site) {
    site.run("append", &["a", "1"]);
    site.run("streams add", &["s", "--websocket", "--after", "1"]);
    site.run("streams stop", &["s"]);
    site.run("streams reset", &["s", "--after", "0"]);
    assert_eq!(
        site.run("streams list", &[]).lines().last().unwrap(),
        "s       stopped  websocket load_balance           0    1         0"
    );
    site.run("streams start", &["s"]);
    assert_eq!(site.json("streams list", &[])[0]["status"], "running");
    site.run("streams delete", &["s"]);
    assert_eq!(
        refusal(&mut site.command("streams stop", &["s"])),
        "rowwatch: no such stream: s"
    );
    let open_to_all = refusal(
        site.command("serve", &["--listen", "0.0.0.0:0"])
            .env_remove("ROWWATCH_TOKEN"),
    );
    assert!(open_to_all.contains("needs a bearer token"));
}

#[test]
fn idle_browsers_leave_room_for_webhooks_and_a_hanging_one_does_not_hold_up_the_stop() {
    let (site, hook) = (Site::sqlite(), Receiver::new());
    site.run(
        "streams add",
        &[
            "s",
            "--webhook",
            &hook.url,
            "--batch-timeout",
            "0s",
            "--timeout",
            "1h",
        ],
    );
    let mut limited = std::process::Command::new("sh");
    limited.args([
        "-c",
        r#"ulimit -n 128; exec "$0" "$@""#,
        env!("CARGO_BIN_EXE_rowwatch"),
        "serve",
        &site.address,
    ]);
    let server = Process::start(
        limited
            .args(["--listen", "127.0.0.1:0", "--allow-private"])
            .env_remove("ROWWATCH_TOKEN"),
    );
    let address = server.line().rsplit_once('/').unwrap().1.parse().unwrap();
    assert!(server.error_line().contains("ROWWATCH_TOKEN is not set"));

    let browsers = Vec::from_iter(
        (0..130)
            .map(|_| crate::delivery::open(address, "GET /events", "", ""))
            .filter(|it| it.0 == 200),
    );
    assert!((50..=60).contains(&browsers.len()), "{}", browsers.len());
    eventually(|| crate::delivery::call(address, "GET /health", "", "").0 == 200);
    site.run("append", &["a", "1"]);
    let _unanswered = hook.next();
    server.signal(rustix::process::Signal::TERM);
    assert!(
        server
            .finish()
            .concat()
            .contains("will get its batch again")
    );
}
