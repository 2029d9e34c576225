//! Judges a server's certificate as curl and psql do, for PostgreSQL and for webhooks.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};

/// The newer provider would add a long C build.
#[allow(deprecated)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) enum Trust {
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Anyone,
    PublicRoots,
    Named {
        roots: Vec<CertificateDer<'static>>,
        checks_name: bool,
    },
}

/// Without roots, the connection is encrypted and the server may be anyone.
#[derive(Debug)]
pub(crate) struct Verifier {
    roots: Option<RootCertStore>,
    /// The roots, if the user has named them.
    named: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(trust: Trust) -> Result<Self, rustls::Error> {
        let mut roots = RootCertStore::empty();
        // Any site's certificate leads to a public root, so there the name must be checked.
        let (named, checks_name) = match trust {
            Trust::Anyone => (Vec::new(), false),
            Trust::PublicRoots => {
                roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
                (Vec::new(), true)
            }
            Trust::Named { roots, checks_name } => (roots, checks_name),
        };
        named.iter().try_for_each(|it| roots.add(it.clone()))?;
        let algorithms = provider().signature_verification_algorithms;
        Ok(Self {
            roots: Some(roots).filter(|it| !it.is_empty()),
            named,
            checks_name,
            algorithms,
        })
    }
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
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let parsed = ParsedCertificate::try_from(certificate)?;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // `openssl req -x509` marks a certificate as an authority. Its dates are checked before that.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(cause)))
                if cause.to_string().contains("CaUsedAsEndEntity") =>
            {
                if !self.named.contains(certificate) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
            }
            outcome => outcome?,
        }
        match verify_server_name(&parsed, name) {
            _ if !self.checks_name => {}
            Err(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty()
                && !self.named.is_empty()
                && has_common_name(certificate, &name.to_str()) => {}
            outcome => outcome?,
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

/// For a certificate without alternative names.
fn has_common_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];
    let mut parsed = RootCertStore::empty();
    let subject = parsed
        .add(certificate.clone())
        .map_or(&[][..], |()| &parsed.roots[0].subject);
    // The identifier is followed by a string's tag, its length and its bytes.
    let is_it = |it: &[u8]| {
        it[..5] == COMMON_NAME
            && usize::from(it[6]) == name.len()
            && it[7..].eq_ignore_ascii_case(name.as_bytes())
    };
    subject.windows(7 + name.len()).any(is_it)
}
