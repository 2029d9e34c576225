//! Signs requests by the Standard Webhooks scheme.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::error::{Error, Result};

pub(super) struct Signer(Hmac<Sha256>);

impl Signer {
    pub fn new(secret: &str) -> Result<Self> {
        let secret = secret.trim();
        let encoded = secret
            .strip_prefix("whsec_")
            .unwrap_or(secret)
            .trim_end_matches('=');
        let key = STANDARD_NO_PAD
            .decode(encoded)
            .ok()
            .filter(|it| !it.is_empty());
        let signer = key
            .and_then(|key| Hmac::new_from_slice(&key).ok())
            .map(Self);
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
        let mut mac = self.0.clone();
        [id, ".", timestamp, ".", body]
            .iter()
            .for_each(|part| mac.update(part.as_bytes()));
        format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
    }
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
