//! The TLS options of a URL, with the meanings that libpq gives them.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use postgres::config::SslMode;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::{Error, Result};

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Mode {
    Disable,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 5] = [
    ("disable", Mode::Disable),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

#[derive(Default)]
pub(super) struct Tls {
    mode: Mode,
    /// The options as they were given.
    pub options: Vec<(&'static str, String)>,
}

impl Tls {
    /// Takes out the options, most of which the client's parser does not know.
    pub fn split_from(url: &str) -> Result<(String, Self)> {
        let (base, query) = url.rsplit_once('?').unwrap_or((url, ""));
        let (mut tls, mut rest) = (Self::default(), Vec::new());
        for pair in query.split('&') {
            let (name, value) = pair.split_once('=').unwrap_or_default();
            match ["sslmode", "sslrootcert", "sslcert", "sslkey"]
                .into_iter()
                .find(|it| *it == name)
            {
                Some(name) => tls.options.push((
                    name,
                    percent_decode_str(value).decode_utf8_lossy().into_owned(),
                )),
                None => rest.push(pair),
            }
        }
        let default = if tls.option("sslrootcert") == Some("system") {
            "verify-full"
        } else {
            "prefer"
        };
        let mode = MODES
            .iter()
            .find(|it| it.0 == tls.option("sslmode").unwrap_or(default));
        tls.mode = mode
            .ok_or_else(|| {
                Error::invalid(
                    "sslmode",
                    "must be disable, prefer, require, verify-ca or verify-full",
                )
            })?
            .1;
        Ok((format!("{base}?{}", rest.join("&")), tls))
    }

    pub fn negotiation(&self) -> SslMode {
        match self.mode {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
        }
    }

    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        let provider = crate::store::tls_provider();
        let verifier = Verifier {
            roots: self.roots()?,
            // Any site's certificate leads to a public root, so there the name must be checked.
            checks_name: self.mode == Mode::VerifyFull
                || self.option("sslrootcert").is_none_or(|it| it == "system"),
            algorithms: provider.signature_verification_algorithms,
        };
        let config =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config
            .map_err(blame("TLS"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.option("sslcert") {
            None => config.with_no_client_auth(),
            Some(file) => {
                let key = PrivateKeyDer::from_pem_file(self.option("sslkey").unwrap_or(file))
                    .map_err(blame("sslkey"))?;
                config
                    .with_client_auth_cert(certificates("sslcert", file)?, key)
                    .map_err(blame("sslkey"))?
            }
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }

    fn roots(&self) -> Result<Option<RootCertStore>> {
        let mut roots = RootCertStore::empty();
        match self.option("sslrootcert") {
            None if self.mode < Mode::VerifyCa => return Ok(None),
            None | Some("system") => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
            Some(file) => certificates("sslrootcert", file)?
                .into_iter()
                .try_for_each(|it| roots.add(it))
                .map_err(blame("sslrootcert"))?,
        }
        Ok(Some(roots))
    }

    fn option(&self, name: &str) -> Option<&str> {
        self.options
            .iter()
            .rfind(|it| it.0 == name)
            .map(|it| &*it.1)
    }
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

/// Without roots, the connection is encrypted and the server may be anyone.
#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            if self.checks_name {
                rustls::client::verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
