//! Makes a webhook's requests.

use std::io::Read;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use ureq::Agent;
use ureq::http::{self, HeaderMap, HeaderName, HeaderValue, Uri, header};
use ureq::unversioned::transport::{Connector, TcpConnector};

use super::address::Guard;
use super::signature::Signer;
use super::tls::Tls;
use super::{Method, Stored, answer};
use crate::delivery::Batch;
use crate::delivery::failure::{Advice, Failure};
use crate::error::{Error, Result};
use crate::journal::HandlerError;

/// An answer is read to its end, if it is no longer, so that its connection can be used again.
const MAX_ANSWER_BYTES: u64 = 64 << 10;
const LONGEST_TIMEOUT_MS: u64 = 3_600_000;

pub(in crate::delivery) struct Caller {
    agent: Agent,
    method: http::Method,
    url: Uri,
    headers: HeaderMap,
    signer: Option<Signer>,
    timeout: Duration,
    /// What listings hide, and so must an answer that is shown.
    secrets: Vec<String>,
}

impl Caller {
    pub fn new(webhook: &Stored, allows_private: bool) -> Result<Self> {
        if !(1..=LONGEST_TIMEOUT_MS).contains(&webhook.timeout_ms) {
            return Err(Error::invalid("timeout", "must be from 1 ms to 1 h"));
        }
        let timeout = Duration::from_millis(webhook.timeout_ms);
        let config = Agent::config_builder()
            .timeout_global(Some(timeout))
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
        let (url, credentials) = split_credentials(url(&webhook.url.0)?)?;
        let mut headers = headers(webhook)?;
        let mut secrets = webhook.secrets();
        if let Some(credentials) = credentials {
            let encoded = STANDARD.encode(&credentials);
            let mut value =
                HeaderValue::try_from(format!("Basic {encoded}")).map_err(|_| bad_url())?;
            value.set_sensitive(true);
            headers.entry(header::AUTHORIZATION).or_insert(value);
            secrets.extend(
                String::from_utf8_lossy(&credentials)
                    .splitn(2, ':')
                    .map(str::to_owned)
                    .chain([encoded]),
            );
        }
        Ok(Self {
            secrets,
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
            url,
            headers,
            signer,
            timeout,
        })
    }

    /// Gives the start of the answer.
    pub fn call(&mut self, batch: &Batch<'_>) -> Result<String, HandlerError> {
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
        let mut answer = self
            .agent
            .run(request.body(body)?)
            .map_err(|error| self.explain(&error))?;
        let (status, mut body) = (answer.status(), Vec::new());
        let _ = answer
            .body_mut()
            .as_reader()
            .take(MAX_ANSWER_BYTES)
            .read_to_end(&mut body);
        let shown = answer::shown(status, &body, self.secrets.iter().map(String::as_str));
        if status.is_success() {
            return Ok(shown);
        }
        let advice = answer::advice(status, answer.headers());
        let consequence = match advice {
            Advice::Stop => ", so the stream was stopped".to_owned(),
            Advice::Wait(wait) => format!(", and asks for a wait of {} s", wait.as_secs()),
            _ => String::new(),
        };
        Err(Failure {
            error: format!("the webhook answered {status}{consequence}"),
            advice,
            answer: Some(shown),
        }
        .into())
    }

    /// The client's own texts, such as `timeout: global`, are in its own terms.
    fn explain(&self, error: &ureq::Error) -> String {
        match error {
            ureq::Error::Timeout(_) => {
                format!(
                    "the webhook did not answer within its timeout of {:?}",
                    self.timeout
                )
            }
            ureq::Error::HostNotFound => "the webhook's host name was not found".to_owned(),
            ureq::Error::Io(cause) => format!("the connection to the webhook failed: {cause}"),
            ureq::Error::Protocol(cause) => format!("the webhook's answer is not HTTP: {cause}"),
            other => format!("the request to the webhook failed: {other}"),
        }
    }
}

fn bad_url() -> Error {
    Error::invalid("webhook URL", "must be a whole http:// or https:// URL")
}

/// Takes `USER:PASSWORD` out, decoded. The client would send them with their percent signs.
fn split_credentials(url: Uri) -> Result<(Uri, Option<Vec<u8>>)> {
    let Some((given, host)) = url.authority().and_then(|it| it.as_str().rsplit_once('@')) else {
        return Ok((url, None));
    };
    let colon = if given.contains(':') { "" } else { ":" };
    let credentials = percent_decode_str(&format!("{given}{colon}")).collect();
    let mut parts = url.clone().into_parts();
    parts.authority = host.parse().ok();
    Ok((
        Uri::from_parts(parts).map_err(|_| bad_url())?,
        Some(credentials),
    ))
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
    url.ok_or_else(bad_url)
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
