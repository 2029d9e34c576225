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
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;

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

/// For a certificate without alternative names. As in libpq, only the first common name counts.
fn has_common_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let Ok(certificate) = Certificate::from_der(certificate) else {
        return false;
    };
    let parts = &certificate.tbs_certificate.subject.0;
    let first = parts
        .iter()
        .flat_map(|it| it.0.iter())
        .find(|it| it.oid == COMMON_NAME);
    first.is_some_and(|it| it.value.value().eq_ignore_ascii_case(name.as_bytes()))
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair};

    use super::*;

    fn with_subject(kind: DnType, value: &str) -> CertificateDer<'static> {
        let mut params = CertificateParams::new([]).unwrap();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(kind, value);
        params
            .self_signed(&KeyPair::generate().unwrap())
            .unwrap()
            .into()
    }

    #[test]
    fn a_name_counts_only_as_the_common_name_and_at_any_length() {
        let long = "db.".repeat(50) + "example";
        assert!(has_common_name(
            &with_subject(DnType::CommonName, "DB"),
            "db"
        ));
        assert!(has_common_name(
            &with_subject(DnType::CommonName, &long),
            &long
        ));
        assert!(!has_common_name(
            &with_subject(DnType::CommonName, "db2"),
            "db"
        ));
        // These are the bytes of a common name, inside another part of the subject.
        let lookalike = "\x06\x03\x55\x04\x03\x0c\x02db";
        assert!(!has_common_name(
            &with_subject(DnType::OrganizationName, lookalike),
            "db"
        ));
    }
}
