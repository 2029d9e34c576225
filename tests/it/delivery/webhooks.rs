//! Webhooks: their requests, signatures, guards and TLS.

use std::sync::Arc;
use std::time::Duration;

use rowwatch::delivery::{Method, Webhook};
use rowwatch::journal::{NewEvent, Start};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Receiver, brisk};
use crate::journal::append;
use crate::support::certificates::{Authority, self_signed};
use crate::support::site::{Site, on_each_backend};
use crate::support::{capture_logs, logged};

on_each_backend!(
    a_request_is_signed_and_keeps_its_id_across_retries_and_restarts,
    a_redirect_a_cut_and_a_timeout_are_failures_that_show_no_secret,
    loopback_is_refused_however_it_is_spelled,
    tls_takes_a_private_authority_and_a_client_certificate,
);

const SECRET: &str = "whsec_c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0IQ==";

fn a_request_is_signed_and_keeps_its_id_across_retries_and_restarts(site: &Site) {
    let hook = Receiver::new();
    let post = site.post(|it| it);
    let events = [r#"{"n":18446744073709551617,"topic":"mine"}"#, "[1]"]
        .map(|it| NewEvent::from_json("a\"", it).unwrap());
    let [plain, keyed] = events;
    post.journal
        .append_batch(&[plain, keyed.key("k\"").metadata(&[2]).unwrap()])
        .unwrap();
    let webhook = Webhook::new(&hook.url)
        .method(Method::Put)
        .header("X-Team", "red")
        .secret(SECRET);
    post.streams
        .upsert(
            "s",
            &brisk(webhook).backoff(rowwatch::store::Backoff::fixed(crate::support::site::HOUR)),
        )
        .unwrap();

    let first = hook.next().answer("500 Oops");
    assert_eq!(
        (&*first.line, first.headers["x-team"].as_bytes()),
        ("PUT /hook HTTP/1.1", &b"red"[..])
    );
    assert_eq!(
        first.body.replace(
            first.json()["events"][0]["rowwatch"]["time"]
                .as_str()
                .unwrap(),
            "T"
        ),
        r#"{"type":"event_batch","stream":"s","batchNumber":1,"events":[{"n":18446744073709551617,"rowwatch":{"key":null,"time":"T","metadata":null},"topic":"a\"","sequenceId":"00000000000000000001"},{"data":[1],"rowwatch":{"key":"k\"","time":"T","metadata":[2]},"topic":"a\"","sequenceId":"00000000000000000002"}]}"#
    );
    let verifier = standardwebhooks::Webhook::new(SECRET).unwrap();
    verifier
        .verify(first.body.as_bytes(), &first.headers)
        .unwrap();
    assert!(verifier.verify(b"{}", &first.headers).is_err());

    post.status_when(|it| it.attempts == 1);
    post.streams.start("s").unwrap();
    assert_eq!(
        hook.next().answer("500 Oops").headers["webhook-id"],
        first.headers["webhook-id"]
    );
    drop(post);
    let post = site.post(|it| it);
    assert_eq!(
        hook.next().answer("200 OK").headers["webhook-id"],
        first.headers["webhook-id"]
    );
    post.status_when(|it| it.checkpoint == 2);
    post.streams.reset("s", Start::Beginning).unwrap();
    assert_ne!(
        hook.next().headers["webhook-id"],
        first.headers["webhook-id"]
    );
}

fn a_redirect_a_cut_and_a_timeout_are_failures_that_show_no_secret(site: &Site) {
    capture_logs();
    let (hook, elsewhere) = (Receiver::new(), Receiver::new());
    let post = site.post(|it| it);
    let url = hook.url.replace("//", "//user:hush1@") + "/hush2-in-a-long-segment?key=hush3";
    let webhook = Webhook::new(url)
        .header("X-Key", "hush4")
        .secret("whsec_hush5AAA");
    post.streams.upsert("s", &brisk(webhook.clone())).unwrap();
    append(&post.journal, "a");
    let first = hook
        .next()
        .answer(&format!("307 Moved\r\nLocation: {}", elsewhere.url));
    assert_eq!(
        hook.next().headers["webhook-id"],
        first.headers["webhook-id"]
    );
    let unanswered = hook.next();
    assert_eq!(post.status_when(|_| true).attempts, 2);
    post.streams
        .upsert(
            "s",
            &brisk(webhook.clone().timeout(Duration::from_millis(20))),
        )
        .unwrap();
    // The old thread finishes its request first.
    drop(unanswered);
    let held = post.status_when(|it| it.error.as_ref().unwrap().contains("timeout"));
    assert!(elsewhere.calls.is_empty() && held.checkpoint == 0);

    let shown = ["/api/streams", "/api/status", "/metrics"]
        .map(|it| post.call(&format!("GET {it}"), "", "").1)
        .concat();
    assert!(shown.contains("/hook/(hidden)?(hidden)") && !logged("stream:s").is_empty());
    assert!(!format!("{shown} {held:?} {webhook:?} {:?}", logged("")).contains("hush"));
    let listed = serde_json::to_string(&held.config).unwrap();
    assert_eq!(post.call("PUT /api/streams/s", "", &listed).0, 400);
}

fn loopback_is_refused_however_it_is_spelled(site: &Site) {
    let hook = Receiver::new();
    let post = site.post(|it| it.allow_private(false));
    append(&post.journal, "a");
    for host in ["127.0.0.1", "localhost", "2130706433", "[::ffff:127.0.0.1]"] {
        post.streams
            .upsert(
                "s",
                &brisk(Webhook::new(hook.url.replace("127.0.0.1", host))),
            )
            .unwrap();
        let error = post.status_when(|it| it.attempts > 0).error.unwrap();
        assert!(error.contains("--allow-private"), "{host}: {error}");
        post.streams.delete("s").unwrap();
    }
    assert!(hook.calls.is_empty());
}

fn tls_takes_a_private_authority_and_a_client_certificate(site: &Site) {
    let authority = Authority::new();
    let (identity, mut roots) = (authority.issue("127.0.0.1"), rustls::RootCertStore::empty());
    roots
        .add(CertificateDer::from_pem_slice(authority.pem().as_bytes()).unwrap())
        .unwrap();
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let clients = rustls::server::WebPkiClientVerifier::builder_with_provider(
        roots.into(),
        Arc::clone(&provider),
    )
    .build()
    .unwrap();
    let (certificate, key) = (
        CertificateDer::from_pem_slice(identity.as_bytes()),
        PrivateKeyDer::from_pem_slice(identity.as_bytes()),
    );
    let tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients);
    let hook = Receiver::with_tls(Some(Arc::new(
        tls.with_single_cert(vec![certificate.unwrap()], key.unwrap())
            .unwrap(),
    )));

    let post = site.post(|it| it);
    append(&post.journal, "a");
    let (plain, client) = (Webhook::new(&hook.url), authority.issue("client"));
    for refused in [
        plain.clone().client_pem(&client),
        plain.clone().ca_pem(authority.pem()),
    ] {
        post.streams.upsert("s", &brisk(refused)).unwrap();
        post.status_when(|it| it.attempts > 0);
        post.streams.delete("s").unwrap();
    }
    assert!(hook.calls.is_empty());
    post.streams
        .upsert(
            "s",
            &brisk(plain.ca_pem(authority.pem()).client_pem(client)),
        )
        .unwrap();
    assert_eq!(hook.next().answer("200 OK").seqs(), [1]);
    assert!(!post.call("GET /api/streams", "", "").1.contains("PRIVATE"));
}

#[test]
fn a_self_signed_certificate_is_trusted_if_it_is_the_one_that_was_named() {
    let site = Site::sqlite();
    let post = site.post(|it| it);
    append(&post.journal, "a");
    let good = self_signed("127.0.0.1", 3000);
    for (shown, trusted, refusal) in [
        (
            &good,
            Some(self_signed("127.0.0.1", 3000)),
            Some("UnknownIssuer"),
        ),
        (&self_signed("127.0.0.1", 2000), None, Some("expired")),
        (
            &self_signed("127.0.0.10", 3000),
            None,
            Some("not valid for name"),
        ),
        (&good, None, None),
    ] {
        #[allow(deprecated)]
        let tls = rustls::ServerConfig::builder_with_provider(Arc::new(
            rustls::crypto::ring::default_provider(),
        ));
        let (certificate, key) = (
            CertificateDer::from_pem_slice(shown.as_bytes()),
            PrivateKeyDer::from_pem_slice(shown.as_bytes()),
        );
        let tls = tls
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let hook = Receiver::with_tls(Some(Arc::new(
            tls.with_single_cert(vec![certificate.unwrap()], key.unwrap())
                .unwrap(),
        )));
        post.streams
            .upsert(
                "s",
                &brisk(Webhook::new(&hook.url).ca_pem(trusted.as_ref().unwrap_or(shown))),
            )
            .unwrap();
        match refusal {
            None => assert_eq!(hook.next().answer("200 OK").seqs(), [1]),
            Some(cause) => {
                drop(post.status_when(|it| it.error.as_ref().is_some_and(|it| it.contains(cause))))
            }
        }
        post.streams.delete("s").unwrap();
    }
}
