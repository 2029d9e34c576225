//! The TLS settings, with the meanings that libpq gives them.

use std::sync::Arc;

use postgres::config::SslMode;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::conninfo::Conninfo;
use crate::error::{Error, Result};
use crate::store::tls::{Trust, Verifier, provider};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("prefer", Mode::Prefer),
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

impl Mode {
    pub fn of(info: &Conninfo) -> Result<Self> {
        match (info.get("sslmode"), info.get("sslrootcert")) {
            (None | Some("verify-full"), Some("system")) => Ok(Self::VerifyFull),
            // Anyone can get a certificate from a public authority, so only the name proves anything.
            (Some(_), Some("system")) => Err(Error::invalid(
                "sslmode",
                "must be verify-full with sslrootcert=system",
            )),
            _ => info.choice("sslmode", &MODES),
        }
    }

    /// How to connect, and how to try again if the server will not have it.
    pub fn attempts(self) -> (SslMode, Option<SslMode>) {
        match self {
            Self::Disable => (SslMode::Disable, None),
            Self::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Self::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Self::Require | Self::VerifyCa | Self::VerifyFull => (SslMode::Require, None),
        }
    }
}

pub(super) fn connector(info: &Conninfo, mode: Mode) -> Result<MakeRustlsConnect> {
    let file = |name| info.get(name).filter(|_| mode != Mode::Disable);
    let trust = match file("sslrootcert") {
        None if mode < Mode::VerifyCa => Trust::Anyone,
        None => Trust::PublicRoots,
        Some("system") => Trust::Named {
            roots: system_roots()?,
            checks_name: true,
        },
        Some(file) => Trust::Named {
            roots: certificates("sslrootcert", file)?,
            checks_name: mode == Mode::VerifyFull,
        },
    };
    let verifier = Verifier::new(trust).map_err(blame("sslrootcert"))?;
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions(info)?)
        .map_err(blame("ssl_max_protocol_version"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match file("sslcert") {
        None => config.with_no_client_auth(),
        Some(certificate) => {
            let key = PrivateKeyDer::from_pem_file(file("sslkey").unwrap_or(certificate))
                .map_err(blame("sslkey"))?;
            config
                .with_client_auth_cert(certificates("sslcert", certificate)?, key)
                .map_err(blame("sslkey"))?
        }
    };
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    config.enable_sni = info.choice("sslsni", &[("1", true), ("0", false)])?;
    Ok(MakeRustlsConnect::new(config))
}

/// The machine's trust store, or what `SSL_CERT_FILE` and `SSL_CERT_DIR` name, as in OpenSSL.
fn system_roots() -> Result<Vec<CertificateDer<'static>>> {
    let found = rustls_native_certs::load_native_certs();
    let mut roots = found.certs;
    // One odd certificate among hundreds is no reason to trust none.
    roots.retain(|it| RootCertStore::empty().add(it.clone()).is_ok());
    if roots.is_empty() {
        let cause = found
            .errors
            .first()
            .map_or(String::new(), |it| format!(": {it}"));
        return Err(Error::invalid(
            "sslrootcert",
            format!("the system's trust store has no certificate{cause}"),
        ));
    }
    Ok(roots)
}

fn versions(info: &Conninfo) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let mut minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let lowest = info.choice("ssl_min_protocol_version", &minors)?;
    minors.reverse();
    let allowed = lowest..=info.choice("ssl_max_protocol_version", &minors)?;
    let known = [(3, &rustls::version::TLS13), (2, &rustls::version::TLS12)].into_iter();
    Ok(known
        .filter(|it| allowed.contains(&it.0))
        .map(|it| it.1)
        .collect())
}

fn certificates(option: &'static str, file: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .map_err(blame(option))?;
    (!found.is_empty())
        .then_some(found)
        .ok_or_else(|| Error::invalid(option, "the file holds no certificate"))
}

fn blame<E: ToString>(option: &'static str) -> impl Fn(E) -> Error {
    move |error| Error::invalid(option, error.to_string())
}
