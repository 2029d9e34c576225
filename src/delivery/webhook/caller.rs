//! Makes a webhook's requests.

use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use ureq::Agent;
use ureq::http::{self, HeaderMap, HeaderName, HeaderValue, Uri, header};
use ureq::unversioned::transport::{Connector, TcpConnector};

use super::address::Guard;
use super::signature::Signer;
use super::tls::Tls;
use super::{Method, Stored};
use crate::delivery::{Batch, Destination};
use crate::error::{Error, Result};
use crate::journal::HandlerError;

/// An answer is read only so that its connection can be used again.
const MAX_ANSWER_BYTES: u64 = 64 << 10;
const LONGEST_TIMEOUT_MS: u64 = 3_600_000;

pub(in crate::delivery) struct Caller {
    agent: Agent,
    method: http::Method,
    url: Uri,
    headers: HeaderMap,
    signer: Option<Signer>,
}

impl Caller {
    pub fn new(webhook: &Stored, allows_private: bool) -> Result<Self> {
        if !(1..=LONGEST_TIMEOUT_MS).contains(&webhook.timeout_ms) {
            return Err(Error::invalid("timeout", "must be from 1 ms to 1 h"));
        }
        let config = Agent::config_builder()
            .timeout_global(Some(Duration::from_millis(webhook.timeout_ms)))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .user_agent(concat!("rowwatch/", env!("CARGO_PKG_VERSION")));
        let signer = match (&webhook.secret, &webhook.secret_env) {
            (Some(secret), _) => Some(Signer::new(&secret.0)?),
            (None, variable) => variable
                .as_deref()
                .map(Signer::from_environment)
                .transpose()?,
        };
        Ok(Self {
            agent: Agent::with_parts(
                config.build(),
                TcpConnector::default().chain(Tls::of(webhook)?),
                Guard { allows_private },
            ),
            method: match webhook.method {
                Method::Post => http::Method::POST,
                Method::Put => http::Method::PUT,
                Method::Patch => http::Method::PATCH,
            },
            url: url(&webhook.url.0)?,
            headers: headers(webhook)?,
            signer,
        })
    }
}

impl Destination for Caller {
    fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError> {
        let (body, timestamp) = (
            batch.to_json(),
            SystemTime::UNIX_EPOCH.elapsed()?.as_secs().to_string(),
        );
        let mut request = http::Request::builder().method(&self.method).uri(&self.url);
        request
            .headers_mut()
            .into_iter()
            .for_each(|it| it.clone_from(&self.headers));
        request = request
            .header("webhook-id", batch.id())
            .header("webhook-timestamp", &timestamp);
        if let Some(signer) = &self.signer {
            request = request.header(
                "webhook-signature",
                signer.sign(batch.id(), &timestamp, &body),
            );
        }
        let mut answer = self.agent.run(request.body(body)?)?;
        let _ = io::copy(
            &mut answer.body_mut().as_reader().take(MAX_ANSWER_BYTES),
            &mut io::sink(),
        );
        // The body is not quoted, since it may echo the request's secrets.
        match answer.status() {
            status if status.is_success() => Ok(()),
            status => Err(format!("the webhook answered {status}").into()),
        }
    }
}

fn url(text: &str) -> Result<Uri> {
    let is_whole = |url: &Uri| {
        let names_port = url
            .authority()
            .is_some_and(|it| !it.as_str().ends_with(it.host()));
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.host().is_some_and(|it| !it.is_empty())
            && names_port == url.port_u16().is_some()
    };
    let url = text.parse().ok().filter(is_whole);
    url.ok_or_else(|| Error::invalid("webhook URL", "must be a whole http:// or https:// URL"))
}

fn headers(webhook: &Stored) -> Result<HeaderMap> {
    let mut headers = HeaderMap::from_iter([(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    )]);
    let ours = [
        "content-length",
        "transfer-encoding",
        "webhook-id",
        "webhook-timestamp",
        "webhook-signature",
    ];
    for (name, value) in &webhook.headers {
        let name = HeaderName::try_from(name)
            .ok()
            .filter(|it| !ours.contains(&it.as_str()));
        let name = name.ok_or_else(|| {
            Error::invalid(
                "header",
                "its name is malformed, or one that each request sets",
            )
        })?;
        let bad_value = |_| {
            Error::invalid(
                "header",
                format!("the value of {name} holds a control character"),
            )
        };
        let mut value = HeaderValue::try_from(&value.0).map_err(bad_value)?;
        value.set_sensitive(true);
        headers
            .try_insert(name, value)
            .map_err(|_| Error::invalid("header", "there are too many"))?;
    }
    Ok(headers)
}
