//! Signs requests by the Standard Webhooks scheme.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::error::{Error, Result};

/// The standard asks for keys of 24 to 64 bytes.
const SHORTEST_SOUND_KEY: usize = 24;

/// A key for each secret.
pub(super) struct Signer(Vec<Hmac<Sha256>>);

impl Signer {
    /// Takes one secret, or several with spaces between them.
    pub fn new(secrets: &str) -> Result<Self> {
        let keys: Option<Vec<_>> = secrets.split_whitespace().map(key).collect();
        let signer = keys.filter(|it| !it.is_empty()).map(Self);
        signer.ok_or_else(|| {
            Error::invalid("secret", "must be base64, with or without whsec_ before it")
        })
    }

    pub fn from_environment(variable: &str) -> Result<Self> {
        check_variable(variable)?;
        let unset = |_| {
            Error::invalid(
                "secret",
                format!("the server's environment has no {variable}"),
            )
        };
        Self::new(&std::env::var(variable).map_err(unset)?)
    }

    /// The value of `webhook-signature`.
    pub fn sign(&self, id: &str, timestamp: &str, body: &str) -> String {
        let signature = |key: &Hmac<Sha256>| {
            let mut mac = key.clone();
            [id, ".", timestamp, ".", body]
                .iter()
                .for_each(|part| mac.update(part.as_bytes()));
            format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
        };
        Vec::from_iter(self.0.iter().map(signature)).join(" ")
    }
}

fn key(secret: &str) -> Option<Hmac<Sha256>> {
    let encoded = secret
        .strip_prefix("whsec_")
        .unwrap_or(secret)
        .trim_end_matches('=');
    let key = STANDARD_NO_PAD
        .decode(encoded)
        .ok()
        .filter(|it| !it.is_empty())?;
    if key.len() < SHORTEST_SOUND_KEY {
        log::warn!(
            "a webhook's secret is shorter than 24 bytes, and may be guessed: `openssl rand -base64 32` makes a sound one"
        );
    }
    Hmac::new_from_slice(&key).ok()
}

/// Listings show the name, so a secret that is given in its place must not pass.
pub(super) fn check_variable(name: &str) -> Result<()> {
    let is_plain = name
        .bytes()
        .all(|it| it.is_ascii_alphanumeric() || it == b'_');
    match is_plain && !name.is_empty() && !name.starts_with("whsec_") {
        true => Ok(()),
        false => Err(Error::invalid(
            "secret_env",
            "must be the name of an environment variable, not its value",
        )),
    }
}
