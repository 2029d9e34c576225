//! Batches as HTTP requests.

mod address;
mod answer;
mod caller;
mod signature;
mod tls;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ureq::http::Uri;

pub(super) use caller::Caller;

use super::hidden::{HIDDEN, Hidden, hidden_was_sent};
use crate::error::Result;
use crate::store::time::millis;

/// Services that keep a token in the path make it longer than this.
const LONGEST_SHOWN_SEGMENT: usize = 19;

/// The method of a webhook's requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Method {
    /// POST.
    #[default]
    Post,
    /// PUT.
    Put,
    /// PATCH.
    Patch,
}

/// A URL that gets one request for each batch. Only a status from 200 to 299 is success.
///
/// No redirect is followed and no proxy is used. Private addresses are refused unless the server
/// [allows them](super::ServerBuilder::allow_private).
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Webhook(pub(super) Stored);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Stored {
    pub url: Hidden,
    method: Method,
    headers: BTreeMap<String, Hidden>,
    timeout_ms: u64,
    secret: Option<Hidden>,
    secret_env: Option<String>,
    ca_pem: Option<String>,
    /// The chain and its key.
    client_pem: Option<Hidden>,
}

impl Default for Stored {
    fn default() -> Self {
        Self {
            url: Hidden::default(),
            method: Method::Post,
            headers: BTreeMap::new(),
            timeout_ms: 30_000,
            secret: None,
            secret_env: None,
            ca_pem: None,
            client_pem: None,
        }
    }
}

impl Webhook {
    /// An `http` or `https` URL. Listings hide its user, its query and any long part of its path.
    pub fn new(url: impl Into<String>) -> Self {
        Self(Stored {
            url: Hidden(url.into()),
            ..Stored::default()
        })
    }

    /// POST by default.
    pub fn method(mut self, method: Method) -> Self {
        self.0.method = method;
        self
    }

    /// Adds a header. Listings hide its value.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.headers.insert(name.into(), Hidden(value.into()));
        self
    }

    /// The time for a whole request: 30 s by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout_ms = millis(timeout);
        self
    }

    /// Signs requests by the Standard Webhooks scheme. The secret is base64, with or without
    /// `whsec_` before it, and is stored in the database. While you change it, give the old and the new
    /// one with a space between them, and each request has both signatures.
    pub fn secret(mut self, secret: impl Into<String>) -> Self {
        (self.0.secret, self.0.secret_env) = (Some(Hidden(secret.into())), None);
        self
    }

    /// Like [`secret`](Self::secret), but only the name of a variable is stored, and the server
    /// reads the secret from its environment.
    pub fn secret_env(mut self, variable: impl Into<String>) -> Self {
        (self.0.secret, self.0.secret_env) = (None, Some(variable.into()));
        self
    }

    /// Trusts only the certificates in this PEM text, instead of Mozilla's roots.
    pub fn ca_pem(mut self, certificates: impl Into<String>) -> Self {
        self.0.ca_pem = Some(certificates.into());
        self
    }

    /// Presents the client certificate in this PEM text, which holds its chain and its private key.
    pub fn client_pem(mut self, chain_and_key: impl Into<String>) -> Self {
        self.0.client_pem = Some(Hidden(chain_and_key.into()));
        self
    }
}

impl Stored {
    /// All but the variable, which is the server's.
    pub fn check(&self) -> Result<()> {
        let mut secrets = [&self.secret, &self.client_pem]
            .into_iter()
            .flatten()
            .chain(self.headers.values());
        if self.url.0.contains(HIDDEN) || secrets.any(|it| it.0 == HIDDEN) {
            return Err(hidden_was_sent());
        }
        if self.secret.is_some() && self.secret_env.is_some() {
            return Err(crate::Error::invalid(
                "secret",
                "give either it or secret_env",
            ));
        }
        self.secret_env
            .as_deref()
            .map(signature::check_variable)
            .transpose()?;
        Caller::new(
            &Self {
                secret_env: None,
                ..self.clone()
            },
            false,
        )
        .map(drop)
    }

    /// The parts of a request that listings hide, longest first. The credentials are not among them.
    fn secrets(&self) -> Vec<String> {
        let url = self.url.0.parse::<Uri>().unwrap_or_default();
        let segments = url
            .path()
            .split('/')
            .filter(|it| it.len() > LONGEST_SHOWN_SEGMENT);
        let parameters = url.query().into_iter().flat_map(|it| it.split('&'));
        let values = parameters.map(|it| it.split_once('=').map_or(it, |it| it.1));
        // A receiver may echo a token without the word before it.
        let headers = self
            .headers
            .values()
            .flat_map(|it| [&*it.0].into_iter().chain(it.0.split(' ').next_back()));
        let mut secrets = Vec::from_iter(segments.chain(values).chain(headers).map(str::to_owned));
        secrets.sort_by_key(|it| std::cmp::Reverse(it.len()));
        secrets
    }

    pub fn without_secrets(&self) -> Self {
        let hide = |_: &Hidden| Hidden(HIDDEN.to_owned());
        Self {
            url: Hidden(shown_url(&self.url.0).unwrap_or_else(|| HIDDEN.to_owned())),
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (name.clone(), hide(value)))
                .collect(),
            secret: self.secret.as_ref().map(hide),
            client_pem: self.client_pem.as_ref().map(hide),
            // People keep a key in the same file as its certificate.
            ca_pem: self.ca_pem.as_ref().map(|it| {
                if it.contains("PRIVATE KEY") {
                    HIDDEN
                } else {
                    it
                }
                .to_owned()
            }),
            ..self.clone()
        }
    }
}

fn shown_url(url: &str) -> Option<String> {
    let url: Uri = url.parse().ok()?;
    let authority = url.authority()?.as_str();
    let authority = authority
        .rsplit_once('@')
        .map_or(authority.to_owned(), |(_, host)| format!("{HIDDEN}@{host}"));
    let segments = url.path().split('/').map(|it| {
        if it.len() > LONGEST_SHOWN_SEGMENT {
            HIDDEN
        } else {
            it
        }
    });
    let query = url.query().map_or(String::new(), |_| format!("?{HIDDEN}"));
    Some(format!(
        "{}://{authority}{}{query}",
        url.scheme_str()?,
        segments.collect::<Vec<_>>().join("/")
    ))
}
